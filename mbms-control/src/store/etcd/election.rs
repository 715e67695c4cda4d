//! Whoever holds the key `leader` leads. It lies on a lease, so it goes when its holder does.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use etcd_client::{Compare, CompareOp, PutOptions, Txn, TxnOp};

use super::layout::{HEAD, LEADER};
use super::members::Members;
use super::{Cluster, Head};
use crate::store::{Mandate, Standing, StoreError};

const PATIENCE: Duration = Duration::from_secs(1);
/// Leaves time to try other members before the lease runs out.
const RENEWALS_PER_LEASE: u32 = 6;

pub(super) struct Seat {
    pub(super) lease: i64,
    pub(super) head: Head,
    pub(super) mandate: Mandate,
    /// Dropping it ends the renewals.
    _keeper: mpsc::Sender<()>,
}

fn own_name() -> String {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    format!("process {} on {}", std::process::id(), host.trim())
}

impl Seat {
    /// Takes the lead if nobody has it, in a term above the last one and above `floor`.
    pub(super) fn take(
        cluster: &Cluster,
        members: &mut Members,
        floor: u64,
    ) -> Result<Self, StoreError> {
        let (leader, head) = (cluster.key(LEADER), cluster.key(HEAD));
        let (holder, last) = members.call_any(PATIENCE, async |mut client| {
            let holder = client.get(&*leader, None).await?.take_kvs().pop();
            Ok((holder, client.get(&*head, None).await?.take_kvs().pop()))
        })?;
        if let Some(holder) = holder {
            return Err(StoreError::Led(
                String::from_utf8_lossy(holder.value()).into(),
            ));
        }
        let last_term = last
            .as_ref()
            .map(|last| Head::parse(last.value()))
            .transpose()?;
        let term = last_term
            .map_or(0, |head| head.term)
            .max(floor)
            .saturating_add(1);
        let first = Head { term, serial: 0 };

        let (asked, seconds) = (Instant::now(), cluster.lease.as_secs() as i64);
        let grant = members.call(PATIENCE, async |mut client| {
            client.lease_grant(seconds, None).await
        })?;
        let on_lease = Some(PutOptions::new().with_lease(grant.id()));
        let claim = Txn::new()
            .when([
                Compare::create_revision(&*leader, CompareOp::Equal, 0),
                Compare::mod_revision(
                    &*head,
                    CompareOp::Equal,
                    last.map_or(0, |last| last.mod_revision()),
                ),
            ])
            .and_then([
                TxnOp::put(leader, own_name(), on_lease),
                TxnOp::put(head, first.to_string(), None),
            ]);
        // However this fails, the lease simply runs out.
        if !members
            .call(PATIENCE, async |mut client| client.txn(claim).await)?
            .succeeded()
        {
            return Err(StoreError::Led("a process that was quicker".into()));
        }

        // etcd may grant more than was asked for.
        let length = Duration::from_secs(grant.ttl().unsigned_abs());
        let mandate = Mandate::leased(term, asked + length);
        let (keeper, dropped) = mpsc::channel();
        let renewal = Renewal {
            members: Members::new(cluster.directory.clone()),
            mandate: mandate.clone(),
            lease: grant.id(),
            length,
        };
        // On a thread of its own, a long batch cannot cost the lease.
        std::thread::Builder::new()
            .name("lease".into())
            .spawn(move || renewal.keep(&dropped))
            .map_err(|error| StoreError::Unavailable(format!("cannot start a thread: {error}")))?;
        Ok(Self {
            lease: grant.id(),
            head: first,
            mandate,
            _keeper: keeper,
        })
    }

    /// Spares the successor the wait for the lease's end, if etcd can be reached.
    pub(super) fn leave(&self, members: &mut Members) {
        self.mandate.end();
        let _ = members.call(PATIENCE, async |mut client| {
            client.lease_revoke(self.lease).await
        });
    }
}

struct Renewal {
    members: Members,
    mandate: Mandate,
    lease: i64,
    length: Duration,
}

impl Renewal {
    fn keep(mut self, dropped: &mpsc::Receiver<()>) {
        let mut was_renewed = true;
        while self.mandate.standing() != Standing::Deposed {
            let (asked, lease) = (Instant::now(), self.lease);
            let outcome = self.members.call(self.length / 3, async |mut client| {
                match client.lease_keep_alive(lease).await {
                    Err(etcd_client::Error::LeaseKeepAliveError(_)) => Ok(false),
                    renewed => renewed.map(|_| true),
                }
            });
            let is_renewed = outcome.is_ok();
            match outcome {
                // With etcd back, a new term can begin from what the store really holds.
                Ok(alive) if !alive || self.mandate.is_abandoned() => self.mandate.end(),
                Ok(_) => self.mandate.extend(asked + self.length),
                Err(miss) if was_renewed => {
                    tracing::warn!(error = %StoreError::from(miss), "cannot renew the lease");
                }
                Err(_) => {}
            }
            was_renewed = is_renewed;
            let pause = self.length / RENEWALS_PER_LEASE / if is_renewed { 1 } else { 4 };
            if dropped.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                return;
            }
        }
    }
}
