//! The engine's clock and sockets, and its table in the data plane.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use mbms_api::{Client, Name};
use mbms_control::plane::{Edits, Plane};
use tokio::net::UdpSocket;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::events::Event;
use crate::hub::Hub;
use crate::refusal::{Code, Refusal};

const TICK: Duration = Duration::from_millis(100);
/// The wait before flows that were refused are offered again.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// How long a request waits for a data plane that is starting.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long before T15 expires the data plane is asked about the voice.
const LEAD: Duration = Duration::from_secs(2);
/// A longer floor control datagram would not fit a bearer's packet.
const MAX_DATAGRAM: usize = 1400;

/// Our table in the data plane.
pub(crate) struct Table {
    hub: Arc<Hub>,
    name: Name,
    client: Client,
    /// The plane, and the names of the flows that it may hold.
    plane: Mutex<(Plane, Vec<Name>)>,
}

impl Table {
    pub(crate) fn new(hub: Arc<Hub>, state_dir: &Path) -> Self {
        let name: Name = "participating".parse().expect("it is a name");
        Self {
            hub,
            client: Client::new(state_dir.join(mbms_api::SOCKET_NAME)),
            plane: Mutex::new((Plane::watch(state_dir, name.clone()), Vec::new())),
            name,
        }
    }

    /// Must come before the first [`Self::sync`], which would end those conversations.
    pub(crate) async fn resume_conversations(&self) {
        if let Ok(table) = self.client.flows(&self.name).await {
            (self.hub).drive(|engine, state, now| engine.resume(state, &table, now));
        }
    }

    /// Waits a little for the data plane, so that a request can fail before it changes anything.
    pub(crate) async fn require_up(&self) -> Result<(), Refusal> {
        let up = async {
            while !self.hub.lock().status.data_plane_up {
                sleep(TICK / 5).await;
            }
        };
        timeout(PATIENCE, up).await.map_err(|_| not_running())
    }

    /// Makes the table what the engine calls for, and gives the flows that were refused.
    pub(crate) async fn sync(&self) -> Result<BTreeMap<Name, mbms_api::Refusal>, Refusal> {
        let (plane, names) = &mut *self.plane.lock().await;
        let (flows, uncarried) =
            (self.hub).drive(|engine, state, _| (engine.flows(state), engine.uncarried()));
        if plane.needs_table() {
            plane.replace(flows.clone()).await;
        }
        names.extend(flows.keys().cloned());
        let mut refused = BTreeMap::new();
        // A feed that moves between flows is refused until the first has let go of it.
        for _ in 0..2 {
            let edits: Edits = (names.iter().filter(|_| plane.is_up()))
                .filter(|name| !plane.holds(name, flows.get(name)))
                .map(|name| (name.clone(), flows.get(name).cloned()))
                .collect();
            refused = (plane.edit(edits, &mut Edits::new()).await).unwrap_or_default();
        }
        *names = flows.into_keys().collect();
        let up = plane.is_up();
        if std::mem::replace(&mut self.hub.lock().status.data_plane_up, up) != up {
            self.hub.emit(Event::DataPlane { up });
        }
        let takes = |bearer: &Name| up && !refused.contains_key(bearer);
        (self.hub).drive(|engine, _, _| engine.confirm(uncarried, takes));
        up.then_some(refused).ok_or_else(not_running)
    }

    /// Fails unless the data plane has this bearer's flow as it now is.
    pub(crate) async fn sync_bearer(&self, bearer: &Name) -> Result<(), Refusal> {
        let pending = |_| Code::Unavailable.because("stored, but the data plane is not running");
        match self.sync().await.map_err(pending)?.remove(bearer) {
            None => Ok(()),
            Some(refusal) => Err(Code::Full.because(format!("the data plane refuses: {refusal}"))),
        }
    }

    pub(crate) async fn keep_in_step(self: Arc<Self>) {
        loop {
            let is_refused = self.sync().await.is_ok_and(|refused| !refused.is_empty());
            let retry_at = self.hub.now() + RETRY_INTERVAL;
            while timeout(TICK, self.hub.flows_changed.notified())
                .await
                .is_err()
            {
                let (plane, _) = &*self.plane.lock().await;
                let has_stopped = self.hub.lock().status.data_plane_up && !plane.is_up();
                if has_stopped || plane.needs_table() || is_refused && self.hub.now() > retry_at {
                    break;
                }
            }
        }
    }

    /// Voice does not pass through this process, and is asked about only when T15 needs it.
    pub(crate) async fn watch_voice(self: Arc<Self>) {
        let lead = LEAD.min(self.hub.config.timers().t15 * 3 / 4);
        loop {
            sleep(TICK).await;
            let read = self.hub.now();
            let is_due = self.hub.lock().engine.falls_idle_by(read + lead);
            if is_due && let Ok(table) = self.client.flows(&self.name).await {
                (self.hub).drive(|engine, state, now| engine.hear(state, &table, read, now));
            }
        }
    }
}

fn not_running() -> Refusal {
    Code::Unavailable.because("the data plane is not running")
}

pub(crate) async fn run_timers(hub: Arc<Hub>) {
    loop {
        let next = hub.drive(|engine, state, now| engine.expire(state, now));
        // A conversation that resumes can move its timer up to T16 from now, unannounced.
        let wait = next.map_or(Duration::MAX, |next| next.saturating_sub(hub.now()));
        let longest = next.map_or(Duration::MAX, |_| hub.config.timers().t16);
        let _ = timeout(wait.min(longest), hub.timers_changed.notified()).await;
    }
}

pub(crate) async fn reserve_indices(hub: &Hub) -> Result<(), Refusal> {
    let reserve = hub.change(|state, engine| {
        let keys = state.keys.values();
        let edits = keys.filter_map(|key| engine.indices.reservation(state, &key.fingerprint));
        Ok((edits.collect(), ()))
    });
    reserve.await
}

pub(crate) async fn keep_indices_reserved(hub: Arc<Hub>) {
    loop {
        sleep(2 * TICK).await;
        if reserve_indices(&hub).await.is_err() {
            sleep(RETRY_INTERVAL).await;
        }
    }
}

/// Serves one group's floor control port.
pub(crate) async fn take_floor_control(hub: Arc<Hub>, group: Name, socket: UdpSocket) {
    let (senders, mut buffer) = (hub.config.media.senders(), [0; MAX_DATAGRAM + 1]);
    loop {
        let Ok((len, source)) = socket.recv_from(&mut buffer).await else {
            continue;
        };
        let replies = hub.drive(|engine, state, now| {
            if !senders.iter().any(|net| net.contains(&source.ip())) {
                engine.count_drop("sender");
            } else if len > MAX_DATAGRAM {
                engine.count_drop("too_long");
            } else {
                engine.floor(state, &group, &buffer[..len], now);
            }
            std::mem::take(&mut engine.outputs.replies)
        });
        for reply in replies {
            let _lost = socket.send_to(&reply, source).await;
        }
    }
}
