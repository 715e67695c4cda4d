//! What all tasks share: the state, the engine on it, and the one way to change either.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use mbms_control::store::{Sqlite, Store};
use serde::Serialize;
use tokio::sync::{Notify, broadcast};

use crate::config::Config;
use crate::engine::Engine;
use crate::events::Event;
use crate::refusal::{Code, Refusal};
use crate::state::{Edit, State};

/// The events that a reader may fall behind by.
const EVENT_BACKLOG: usize = 16_384;

/// The service in figures.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Whether the data plane runs, and has our flows.
    pub data_plane_up: bool,
    /// Whether each BM-SC is connected.
    pub bmscs: BTreeMap<String, bool>,
    /// All bearers.
    pub bearers: usize,
    /// Those that are set up at their BM-SC.
    pub bearers_active: usize,
    /// All groups.
    pub groups: usize,
    /// Those that are on a subchannel.
    pub conversations: usize,
    /// Users who listen, each counted once for each bearer.
    pub listeners: usize,
    /// Announcements that have yet to be answered.
    pub announcements_pending: usize,
    /// Those that were answered with success since the start.
    pub announcements_sent: u64,
    /// Those that were not.
    pub announcements_failed: u64,
    /// Control messages that were dropped since the start, by reason.
    pub dropped: BTreeMap<&'static str, u64>,
}

pub(crate) struct Inner {
    pub(crate) state: State,
    pub(crate) engine: Engine,
    /// The parts of the status that follow from nothing else.
    pub(crate) status: Status,
}

pub(crate) struct Hub {
    pub(crate) config: Arc<Config>,
    inner: Mutex<Inner>,
    /// Held from reading the state for a change until the change is applied.
    store: Arc<tokio::sync::Mutex<Sqlite>>,
    /// Sends control messages into the data plane, without blocking.
    control: UdpSocket,
    origin: Instant,
    next_port: AtomicU32,
    events: broadcast::Sender<Event>,
    pub(crate) timers_changed: Notify,
    pub(crate) flows_changed: Notify,
    pub(crate) users_changed: Notify,
}

impl Hub {
    pub(crate) fn new(config: Config, store: Sqlite, state: State, control: UdpSocket) -> Self {
        let config = Arc::new(config);
        let last_port = state.ports().last().copied();
        Self {
            next_port: last_port.map_or(0, u32::from).into(),
            inner: Mutex::new(Inner {
                engine: Engine::new(config.clone(), &state),
                status: Status::default(),
                state,
            }),
            config,
            store: Arc::new(store.into()),
            control,
            origin: Instant::now(),
            events: broadcast::Sender::new(EVENT_BACKLOG),
            timers_changed: Notify::new(),
            flows_changed: Notify::new(),
            users_changed: Notify::new(),
        }
    }

    /// The engine's time.
    pub(crate) fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn emit(&self, event: Event) {
        tracing::debug!(?event);
        let _nobody_reads = self.events.send(event);
    }

    pub(crate) fn subscribe(&self) -> broadcast::Receiver<Event> {
        self.events.subscribe()
    }

    /// Gives the engine something to do, and carries out what it wants done.
    pub(crate) fn drive<T>(&self, work: impl FnOnce(&mut Engine, &State, Duration) -> T) -> T {
        let Inner { state, engine, .. } = &mut *self.lock();
        let result = work(engine, state, self.now());
        let outputs = std::mem::take(&mut engine.outputs);
        for (input, packet) in outputs.packets {
            if self.control.send_to(&packet, input).is_err() {
                engine.count_drop("send_failed");
            }
        }
        outputs.events.into_iter().for_each(|it| self.emit(it));
        if outputs.is_changed {
            self.timers_changed.notify_one();
            self.flows_changed.notify_one();
        }
        result
    }

    /// Commits the edits that `plan` gives, and then applies them. Changes take turns, so the
    /// state is still what `plan` saw. The caller's task must not be cancelled meanwhile.
    pub(crate) async fn change<T>(
        &self,
        plan: impl FnOnce(&State, &Engine) -> Result<(Vec<Edit>, T), Refusal>,
    ) -> Result<T, Refusal> {
        let mut store = self.store.clone().lock_owned().await;
        let (edits, result) = {
            let inner = self.lock();
            plan(&inner.state, &inner.engine)?
        };
        if edits.is_empty() {
            return Ok(result);
        }
        let commit = tokio::task::spawn_blocking(move || {
            let records: Vec<_> = edits.iter().map(Edit::record).collect();
            store.commit(&records).map(|()| (store, edits))
        });
        let committed = commit.await.map_err(|it| Code::Unavailable.because(it))?;
        let (_turn, edits) = committed.map_err(|error| {
            tracing::error!(%error, "cannot write the state");
            Code::Unavailable.because(format_args!("cannot write the state: {error}"))
        })?;
        self.apply(edits);
        Ok(result)
    }

    /// As [`Self::change`], for a plan that cannot fail.
    pub(crate) async fn edit(&self, plan: impl FnOnce(&State) -> Vec<Edit>) -> Result<(), Refusal> {
        self.change(|state, _| Ok((plan(state), ()))).await
    }

    fn apply(&self, edits: Vec<Edit>) {
        let has_routes = (edits.iter()).any(|it| matches!(it, Edit::Bearer(..) | Edit::Group(..)));
        let has_users = edits.iter().any(|it| matches!(it, Edit::User(..)));
        let mut inner = self.lock();
        for edit in edits {
            (events_of(&inner.state, &edit).into_iter()).for_each(|event| self.emit(event));
            inner.state.apply(edit);
        }
        drop(inner);
        if has_routes {
            self.drive(|engine, state, _| engine.follow_routes(state));
        }
        if has_users {
            self.drive(|engine, state, _| engine.follow_listeners(state));
            self.users_changed.notify_one();
        }
    }

    /// Sockets on ports that neither we nor another program have. Ports are taken in turn, so that
    /// what a server still sends to a removed group reaches no other.
    pub(crate) fn free_ports<const N: usize>(
        &self,
        state: &State,
    ) -> Result<[(u16, UdpSocket); N], Refusal> {
        let (media, used) = (&self.config.media, state.ports());
        let ports = (media.ports).round_from(self.next_port.load(Ordering::Relaxed));
        let mut found = Vec::new();
        for port in ports.map(|it| it as u16).filter(|it| !used.contains(it)) {
            match UdpSocket::bind(media.at(port)) {
                Ok(socket) => found.push((port, socket)),
                Err(error) if error.kind() == std::io::ErrorKind::AddrInUse => {}
                Err(error) => return Err(Code::Full.because(format_args!("port {port}: {error}"))),
            }
            if found.len() == N {
                (self.next_port).store(u32::from(port) + 1, Ordering::Relaxed);
                break;
            }
        }
        (found.try_into()).map_err(|_| Code::Full.because("no port of media.ports is free"))
    }

    pub(crate) fn status(&self) -> Status {
        let inner = self.lock();
        let (state, engine) = (&inner.state, &inner.engine);
        Status {
            bearers: state.bearers.len(),
            bearers_active: state.bearers.values().flat_map(|it| it.flow_id).count(),
            groups: state.groups.len(),
            conversations: engine.conversations(),
            listeners: state.listeners.values().map(|users| users.len()).sum(),
            announcements_pending: state.pending.len(),
            dropped: engine.dropped.clone(),
            ..inner.status.clone()
        }
    }
}

/// What the server is told about an edit that is about to be applied.
fn events_of(state: &State, edit: &Edit) -> Vec<Event> {
    match edit {
        Edit::User(id, user) => state.listening_events(id, user.as_ref()),
        Edit::Bearer(name, Some(new)) => {
            let old = state.bearers.get(name).and_then(|old| old.active_tmgi());
            let bearer = name.clone();
            match new.active_tmgi() {
                same if same == old => Vec::new(),
                Some(tmgi) => {
                    tracing::info!(%bearer, %tmgi, "the bearer is active");
                    vec![Event::BearerActive { bearer, tmgi }]
                }
                None => {
                    let reason = new.problem.clone().unwrap_or_default();
                    tracing::warn!(%bearer, reason, "the bearer is lost");
                    vec![Event::BearerLost { bearer, reason }]
                }
            }
        }
        _ => Vec::new(),
    }
}
