//! The store for several hosts. Its one writer is the elected leader.

mod election;
mod layout;
mod members;

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use etcd_client::{Compare, CompareOp, ConnectOptions, GetOptions, Txn, TxnOp, TxnOpResponse};

use super::{Change, Mandate, Records, Standing, Store, StoreError};
use crate::config::EtcdConfig;
use election::Seat;
use layout::{Contents, FAN_OUT, HEAD, LEADER, Parts, SEAL, Write, fitting};
use members::{Directory, Members, Miss};

const READ_TIME: Duration = Duration::from_secs(20);
/// Long enough for etcd to replace its own leader.
const WRITE_TIME: Duration = Duration::from_secs(5);
const ATTEMPT_TIME: Duration = Duration::from_millis(1500);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// One role's keys in a cluster.
#[derive(Clone)]
pub(crate) struct Cluster {
    directory: Directory,
    prefix: String,
    lease: Duration,
    /// A standby's connection, kept from one look at the leader to the next.
    canvasser: Arc<Mutex<Members>>,
}

impl Cluster {
    pub(super) fn new(config: &EtcdConfig, options: ConnectOptions, role: &str) -> Self {
        let directory = Directory::default();
        directory.set(&config.endpoints, options);
        Self {
            canvasser: Arc::new(Mutex::new(Members::new(directory.clone()))),
            prefix: format!("{}/{role}/", config.prefix),
            lease: config.lease,
            directory,
        }
    }

    pub(crate) fn reconfigure(&self, config: &EtcdConfig, options: ConnectOptions) {
        self.directory.set(&config.endpoints, options);
    }

    pub(super) fn read(&self) -> Result<Records, StoreError> {
        let mut members = Members::new(self.directory.clone());
        // Finds a member that answers, before one gets the time for a long answer.
        self.head(&mut members)?;
        Ok(self.contents(&mut members)?.records)
    }

    pub(super) fn claim(&self, floor: u64) -> Result<Etcd, StoreError> {
        let mut members = self
            .canvasser
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        Ok(Etcd {
            seat: Seat::take(self, &mut members, floor)?,
            members: std::mem::replace(&mut members, Members::new(self.directory.clone())),
            cluster: self.clone(),
            parts: Parts::default(),
            unfinished: Vec::new(),
        })
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    fn head(&self, members: &mut Members) -> Result<Option<Vec<u8>>, Miss> {
        let get = async |mut client: etcd_client::Client| client.get(self.key(HEAD), None).await;
        let mut answer = members.call_any(ATTEMPT_TIME, get)?;
        Ok(answer.take_kvs().pop().map(|head| head.value().into()))
    }

    /// One request, and so one moment's state.
    fn contents(&self, members: &mut Members) -> Result<Contents, StoreError> {
        let mut answer = members.call(READ_TIME, async |client| {
            let mut keys = client.kv_client().max_decoding_message_size(usize::MAX);
            keys.get(&*self.prefix, Some(GetOptions::new().with_prefix()))
                .await
        })?;
        let pairs = answer.take_kvs().into_iter().map(|pair| {
            let (key, value) = pair.into_key_value();
            (
                String::from_utf8_lossy(&key[self.prefix.len()..]).into(),
                value,
            )
        });
        Contents::read(pairs.collect())
    }
}

/// Names a write. Each write demands that the one before it is still the last, so no deposed
/// leader can write, and a write that is repeated takes effect once.
#[derive(Debug, Clone, Copy)]
struct Head {
    term: u64,
    serial: u64,
}

impl Head {
    fn parse(value: &[u8]) -> Result<Self, StoreError> {
        let read = || {
            let (term, serial) = str::from_utf8(value).ok()?.split_once('.')?;
            Some(Self {
                term: term.parse().ok()?,
                serial: serial.parse().ok()?,
            })
        };
        read().ok_or_else(|| StoreError::Damaged {
            key: HEAD.into(),
            problem: "it is not TERM.SERIAL; a later release may have written it".into(),
        })
    }
}

impl fmt::Display for Head {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.term, self.serial)
    }
}

/// The store, for one term.
pub(super) struct Etcd {
    cluster: Cluster,
    members: Members,
    seat: Seat,
    parts: Parts,
    /// Writes that change no record's value, and must come before the next that does.
    unfinished: Vec<Write>,
}

impl Etcd {
    fn transaction(&self, writes: &[Write], next: Head) -> Txn {
        let key = |name| self.cluster.key(name);
        let operation = |(name, value): &Write| match value {
            Some(value) => TxnOp::put(self.cluster.key(name), value.clone(), None),
            None => TxnOp::delete(self.cluster.key(name), None),
        };
        let nested = writes.chunks(FAN_OUT).map(|some| {
            TxnOp::txn(Txn::new().and_then(some.iter().map(operation).collect::<Vec<_>>()))
        });
        let advance = TxnOp::put(key(HEAD), next.to_string(), None);
        Txn::new()
            .when([
                Compare::value(key(HEAD), CompareOp::Equal, self.seat.head.to_string()),
                Compare::lease(key(LEADER), CompareOp::Equal, self.seat.lease),
            ])
            .and_then(nested.chain([advance]).collect::<Vec<_>>())
            .or_else([TxnOp::get(key(HEAD), None)])
    }

    /// Makes writes that fit in one request. If their fate stays unknown, the term is given up.
    fn write(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        let mandate = self.seat.mandate.clone();
        if mandate.standing() != Standing::Leading {
            return Err(StoreError::Unavailable("the lease has run out".into()));
        }
        let next = Head {
            serial: self.seat.head.serial + 1,
            ..self.seat.head
        };
        let is_next = |head: &[u8]| head == next.to_string().as_bytes();
        let (transaction, started) = (self.transaction(writes, next), Instant::now());
        for attempt in 0.. {
            let send =
                async |mut client: etcd_client::Client| client.txn(transaction.clone()).await;
            let miss = match self.members.call(ATTEMPT_TIME, send) {
                Ok(answer) if answer.succeeded() => break,
                Ok(answer) => match answer.op_responses().first() {
                    Some(TxnOpResponse::Get(got))
                        if got.kvs().iter().any(|head| is_next(head.value())) =>
                    {
                        break;
                    }
                    _ => {
                        mandate.end();
                        return Err(StoreError::Unavailable(
                            "this process no longer leads".into(),
                        ));
                    }
                },
                Err(miss) => miss,
            };
            // etcd reports the write that fills its quota as refused, although it makes it.
            match miss
                .is_final()
                .then(|| self.cluster.head(&mut self.members))
            {
                Some(Ok(Some(head))) if is_next(&head) => break,
                Some(Ok(_)) if attempt == 0 => return Err(miss.into()),
                _ if started.elapsed() < WRITE_TIME => std::thread::sleep(RETRY_PAUSE),
                _ => {
                    mandate.abandon();
                    return Err(StoreError::Unavailable(StoreError::from(miss).to_string()));
                }
            }
        }
        self.seat.head = next;
        Ok(())
    }

    /// Makes the writes in their order, and takes those that are made off the list.
    fn write_all(&mut self, writes: &mut Vec<Write>) -> Result<(), StoreError> {
        while !writes.is_empty() {
            let count = fitting(writes, self.cluster.prefix.len()).max(1);
            self.write(&writes[..count])?;
            writes.drain(..count);
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<(), StoreError> {
        let mut writes = std::mem::take(&mut self.unfinished);
        let outcome = self.write_all(&mut writes);
        self.unfinished = writes;
        outcome
    }

    fn commit_in_stages(&mut self, mut writes: Vec<Write>) -> Result<(), StoreError> {
        let mut staged = layout::staged(&writes);
        self.unfinished = staged.iter().map(|(key, _)| (key.clone(), None)).collect();
        staged.push((SEAL.into(), Some(Vec::new())));
        self.write_all(&mut staged)?;
        writes.push((SEAL.into(), None));
        writes.append(&mut self.unfinished);
        self.unfinished = writes;
        // The commit stands. What is left over is done before the next one.
        let _ = self.finish();
        Ok(())
    }
}

impl Store for Etcd {
    fn load(&mut self) -> Result<Records, StoreError> {
        let contents = self.cluster.contents(&mut self.members)?;
        (self.parts, self.unfinished) = (contents.parts, contents.unfinished);
        Ok(contents.records)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), StoreError> {
        self.finish()?;
        let writes = self.parts.writes(changes);
        match fitting(&writes, self.cluster.prefix.len()) {
            count if count == writes.len() => self.write(&writes)?,
            _ => self.commit_in_stages(writes)?,
        }
        self.parts.settle(changes);
        Ok(())
    }

    fn mandate(&self) -> Mandate {
        self.seat.mandate.clone()
    }

    fn resign(&mut self) {
        self.seat.leave(&mut self.members);
    }
}
