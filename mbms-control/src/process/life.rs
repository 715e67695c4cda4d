//! Standing by, leading, and stepping down. With SQLite a process leads from start to stop.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, watch};

use super::handover::Handover;
use super::{Config, Reload, Role, Settings};
use crate::admin::{Desk, Order, View};
use crate::config::{Credentials, InvalidSetting, Section};
use crate::fleet::Roster;
use crate::ledger::{Carried, Failure, Ledger, SharedStore, blocking, name};
use crate::signalling::Signalling;
use crate::state::Drain;
use crate::store::{Location, StoreError};
use crate::{Snapshot, StartError};

/// How often a standby looks whether the leader is still there.
const CANVASS_INTERVAL: Duration = Duration::from_millis(200);
/// Lets a standby win the election, after this process has stepped down.
const RESTRAINT: Duration = Duration::from_secs(1);
const SNAPSHOT_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Surroundings<'a> {
    pub(super) state_dir: PathBuf,
    pub(super) snapshot: watch::Sender<Snapshot>,
    pub(super) reloads: mpsc::Receiver<Reload>,
    pub(super) stop: Pin<&'a mut dyn Future<Output = ()>>,
    pub(super) ready: &'a mut dyn FnMut(Option<&[SocketAddr]>),
}

pub(super) struct Life<'a, R: Role> {
    around: Surroundings<'a>,
    own_section: fn(Settings) -> Option<Config<R>>,
    config: Arc<Config<R>>,
    credentials: Credentials,
    roster: Roster,
    location: Location,
    desk: Desk,
    handover: Handover,
    /// The latest term that a data plane has seen. It may be from another etcd cluster.
    latest_term: u64,
    /// Why this process does not lead.
    hindrance: Option<String>,
}

enum Interruption {
    Stop,
    Reload(Reload),
    Order(Order),
}

enum Ending {
    Stopped,
    SteppedDown,
}

impl<'a, R: Role> Life<'a, R> {
    pub(super) fn begin(
        config: Config<R>,
        own_section: fn(Settings) -> Option<Config<R>>,
        around: Surroundings<'a>,
    ) -> Result<Self, StartError> {
        config.check()?;
        let (credentials, state_dir) = (config.credentials()?, &around.state_dir);
        let is_cluster = config.dataplanes().is_some();
        Ok(Self {
            roster: Roster::new(
                state_dir,
                config.dataplanes().zip(credentials.dataplanes.as_ref()),
            ),
            location: Location::of(&config, state_dir)?,
            desk: Desk::open(
                state_dir,
                Config::<R>::NAME,
                is_cluster,
                around.snapshot.subscribe(),
            )?,
            config: Arc::new(config),
            handover: Handover::default(),
            latest_term: 0,
            hindrance: None,
            credentials,
            own_section,
            around,
        })
    }

    pub(super) async fn run(mut self) -> Result<(), StartError> {
        let mut restraint = Duration::ZERO;
        while let Some(store) = self.stand_by(restraint).await? {
            let ending = self.lead(&store).await;
            store.with(|store| store.resign()).await;
            match ending {
                Ok((ending, signalling)) => {
                    signalling.node.shut_down().await;
                    if matches!(ending, Ending::Stopped) {
                        break;
                    }
                }
                Err(StartError::Store(error)) => self.put_up_with(error)?,
                Err(error) => return Err(error),
            }
            restraint = RESTRAINT;
        }
        Ok(())
    }

    async fn interruption(&mut self) -> Interruption {
        tokio::select! {
            biased;
            () = &mut self.around.stop => Interruption::Stop,
            Some(reload) = self.around.reloads.recv() => Interruption::Reload(reload),
            order = self.desk.next() => Interruption::Order(order),
        }
    }

    /// Gives the store once this process is its writer, or `None` if it is stopped before that.
    async fn stand_by(&mut self, mut pause: Duration) -> Result<Option<SharedStore>, StoreError> {
        loop {
            let (location, floor) = (self.location.clone(), self.latest_term);
            let mut claim = std::pin::pin!(async move {
                tokio::time::sleep(pause).await;
                blocking(move || location.claim(floor)).await
            });
            let claimed = loop {
                tokio::select! {
                    claimed = &mut claim => break claimed,
                    interruption = self.interruption() => match interruption {
                        Interruption::Stop => return Ok(None),
                        Interruption::Reload((settings, verdict)) => drop(verdict.send(self.reload(settings))),
                        Interruption::Order(Order::View(reply)) => drop(reply.send(self.view(None))),
                        Interruption::Order(Order::Drain { host, reply, .. }) => {
                            let why = self.hindrance.as_deref().unwrap_or("it is starting");
                            let refusal = format!("ask the leader; this process stands by: {why}");
                            let _ = reply.send(address_of(&*self.config, &host).map_or(Ok(None), |_| Err(refusal)));
                        }
                    }
                }
            };
            match claimed {
                Ok(store) => return Ok(Some(SharedStore::new(store))),
                Err(error) => self.put_up_with(error)?,
            }
            pause = CANVASS_INTERVAL;
        }
    }

    /// Goes on standing by, unless waiting cannot mend the error.
    fn put_up_with(&mut self, error: StoreError) -> Result<(), StoreError> {
        if self.config.etcd().is_none() || matches!(error, StoreError::Damaged { .. }) {
            return Err(error);
        }
        let store_ok = matches!(error, StoreError::Led(_));
        let was_ok = self.around.snapshot.borrow().store_ok;
        let earlier = self.hindrance.replace(error.to_string());
        if store_ok && earlier != self.hindrance {
            tracing::info!("{error}");
        } else if !store_ok && (was_ok || earlier.is_none()) {
            tracing::warn!(%error, "cannot take part in the election");
        }
        (self.around.snapshot).send_modify(|snapshot| *snapshot = snapshot.standing_by(store_ok));
        if earlier.is_none() {
            (self.around.ready)(None);
        }
        Ok(())
    }

    async fn lead(&mut self, store: &SharedStore) -> Result<(Ending, Signalling), StartError> {
        let config = self.config.clone();
        let prepare = |state: &mut _, attempt: &mut _| R::prepare(&config, state, attempt);
        let ledger = Ledger::open(store.clone(), config.clone(), &self.roster, prepare).await?;
        let tls = self.credentials.diameter.clone();
        let signalling = Signalling::start(&*config, tls, ledger.state.restart_counter())?;
        if let Some(term) = ledger.mandate.term() {
            tracing::info!(term, "took the lead");
        }
        self.hindrance = None;
        (self.around.ready)(Some(&signalling.listening));

        let mut role = R::new(ledger, signalling);
        let (before, mut shown) = (self.around.snapshot.borrow().clone(), None::<Instant>);
        let ending = loop {
            let tally = role.tally();
            let (ledger, signalling) = role.parts();
            let reason = self.handover.reason(ledger);
            if reason.is_some() || shown.is_none_or(|time| time.elapsed() >= SNAPSHOT_INTERVAL) {
                shown = Some(Instant::now());
                (self.around.snapshot).send_replace(before.leading(ledger, signalling, tally));
            }
            if let Some(reason) = reason {
                tracing::warn!("stepping down: {reason}");
                self.latest_term = self.latest_term.max(ledger.fleet.latest_term());
                (self.around.snapshot)
                    .send_modify(|snapshot| *snapshot = snapshot.standing_by(false));
                break Ending::SteppedDown;
            }
            tokio::select! {
                biased;
                interruption = self.interruption() => {
                    if !self.attend(interruption, &mut role).await {
                        break Ending::Stopped;
                    }
                }
                () = role.wait() => {}
            }
            role.work().await;
        };
        Ok((ending, role.into_signalling()))
    }

    /// Tells whether to go on.
    async fn attend(&mut self, interruption: Interruption, role: &mut R) -> bool {
        let (ledger, signalling) = role.parts();
        match interruption {
            Interruption::Stop => return false,
            Interruption::Reload((settings, verdict)) => {
                let outcome = self.reload(settings);
                if outcome.is_ok() {
                    ledger.reconfigure(self.config.clone(), &self.roster);
                    let tls = self.credentials.diameter.clone();
                    signalling.node.set_peers(self.config.peers(), tls);
                    role.follow_reload();
                }
                let _ = verdict.send(outcome);
            }
            Interruption::Order(Order::View(reply)) => drop(reply.send(self.view(Some(ledger)))),
            Interruption::Order(Order::Drain { host, on, reply }) => {
                let _ = reply.send(drain(ledger, host, on).await);
            }
        }
        true
    }

    fn reload(&mut self, settings: Settings) -> Result<(), InvalidSetting> {
        let config = (self.own_section)(settings).ok_or_else(|| InvalidSetting {
            key: Config::<R>::NAME.into(),
            problem: "is missing".into(),
        })?;
        config.check()?;
        config.check_reload(&self.config)?;
        self.credentials = config.credentials()?;
        let remote = config
            .dataplanes()
            .zip(self.credentials.dataplanes.as_ref());
        self.roster = Roster::new(&self.around.state_dir, remote);
        if let (Location::Etcd(cluster), Some(etcd), Some(options)) =
            (&self.location, config.etcd(), &self.credentials.etcd)
        {
            cluster.reconfigure(etcd, options.clone());
        }
        self.config = Arc::new(config);
        Ok(())
    }

    fn view(&self, ledger: Option<&Ledger<R::Row>>) -> View {
        let mut view = View::new(name(R::Row::TABLE), &self.location, &self.roster);
        view.status.problem.clone_from(&self.hindrance);
        if let Some(ledger) = ledger {
            view.describe(ledger);
        }
        view
    }
}

fn address_of(section: &impl Section, host: &str) -> Option<IpAddr> {
    let mut hosts = section.dataplanes()?.hosts.iter();
    Some(hosts.find(|own| own.name.as_str() == host)?.address)
}

/// Gives the number of bearers on the host, if there is such a host.
async fn drain<R: Carried>(
    ledger: &mut Ledger<R>,
    host: String,
    on: bool,
) -> Result<Option<usize>, String> {
    let Some(address) = address_of(&*ledger.config, &host) else {
        return Ok(None);
    };
    let outcome = ledger.transact(|state, attempt| {
        match on {
            true => state.drains.put(Drain { host: host.clone() }),
            false => drop(state.drains.remove(&host)),
        }
        let what = if on { "no more" } else { "new" };
        attempt
            .log
            .push(format!("host {host} takes {what} bearers"));
        Some(R::load(state).at(address))
    });
    outcome.await.map_err(|failure| match failure {
        Failure::NotLeading => "the store has no quorum, or another process leads".into(),
        _ => "the state cannot be stored".into(),
    })
}
