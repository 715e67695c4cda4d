//! A Diameter node: its connections, in both directions, and the requests that cross them.
//!
//! The base protocol is handled here. The owner sees [`Event`]s, and answers each request that
//! has passed the checks common to all commands.

mod base;
mod connection;
mod establish;
mod settings;
mod throttle;
mod transport;
mod watchdog;

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::net::TcpSocket;
use tokio::sync::{mpsc, oneshot, watch};

pub use connection::{Incoming, MAX_REQUESTS_IN_FLIGHT};
pub use establish::{MAX_CONNECTIONS, MAX_CONNECTIONS_PER_PEER, MAX_HANDSHAKES};
pub use mbms_tls::{Tls, TlsError};
pub use settings::{Application, Destination, Peer, PeerRule, Settings};
pub use throttle::Throttle;

use crate::codec::{Fault, Group, Message, ResultCode};
use connection::{Command, Link};

const LISTEN_BACKLOG: u32 = 1024;

/// What the owner of a node hears of.
#[derive(Debug)]
pub enum Event {
    /// A connection has passed the capabilities exchange.
    Opened(Arc<Peer>),
    /// That connection has ended.
    Closed(Arc<Peer>),
    /// A request waits for its answer.
    Request(Incoming),
}

/// A connection could not be made, or a request got no answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// TCP or TLS failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// One side refused the other, or broke the protocol.
    #[error(transparent)]
    Refused(#[from] Fault),
    /// There is no connection, or it closed first.
    #[error("the connection is closed")]
    Closed,
    /// The peer took too long.
    #[error("no answer came in time")]
    TimedOut,
}

/// The settings that can change while a node runs.
#[derive(Debug, Default)]
struct Access {
    peers: Vec<PeerRule>,
    tls: Option<Tls>,
}

/// What a node's tasks share.
#[derive(Debug)]
struct Shared {
    settings: Settings,
    /// Takes the place of the peers and the certificates in `settings`, which are emptied.
    access: watch::Sender<Access>,
    /// How many answers went out with each result code, those of the base protocol aside.
    results: Mutex<BTreeMap<u32, u64>>,
    events: mpsc::UnboundedSender<Event>,
    /// The open connections of each peer, by its identity in lower case, oldest first.
    links: Mutex<HashMap<String, Vec<Link>>>,
    /// Signals each change of `links`.
    changed: watch::Sender<()>,
    stopping: watch::Sender<bool>,
    serial: AtomicU64,
    refusals: Throttle,
}

impl Shared {
    fn links(&self) -> MutexGuard<'_, HashMap<String, Vec<Link>>> {
        self.links.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn results(&self) -> MutexGuard<'_, BTreeMap<u32, u64>> {
        self.results.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn count(&self, code: ResultCode) {
        *self.results().entry(code.number()).or_default() += 1;
    }

    /// Ends when no rule is left for which `holds`.
    async fn revoked(&self, holds: impl Fn(&PeerRule) -> bool) {
        let gone = |access: &Access| !access.peers.iter().any(&holds);
        let _ = self.access.subscribe().wait_for(gone).await;
    }

    fn next_serial(&self) -> u64 {
        self.serial.fetch_add(1, Ordering::Relaxed)
    }

    /// The newest connection to `host` that its watchdog does not suspect.
    fn link_to(&self, host: &str) -> Option<Link> {
        let links = self.links();
        let of_host = links.get(&host.to_ascii_lowercase())?;
        of_host.iter().rev().find(|link| link.is_healthy()).cloned()
    }

    async fn until(&self, condition: impl Fn(&HashMap<String, Vec<Link>>) -> bool) {
        let _ = self
            .changed
            .subscribe()
            .wait_for(|()| condition(&self.links()))
            .await;
    }

    async fn stopped(&self) {
        let _ = self
            .stopping
            .subscribe()
            .wait_for(|stopping| *stopping)
            .await;
    }
}

/// One Diameter identity. Dropping it disconnects its peers.
#[derive(Debug)]
pub struct Node(Arc<Shared>);

impl Node {
    /// Starts to keep a connection to each peer that has an address to connect to.
    pub fn start(mut settings: Settings) -> (Self, mpsc::UnboundedReceiver<Event>) {
        // RFC 6733 8.8: the time in the high half. The random low half keeps apart the
        // identifiers of runs that begin within one second.
        let now = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        let serial = now.as_secs() << 32 | u64::from(fastrand::u32(..));
        // Each connection bounds its own requests in flight, and so this queue.
        let (events, receiver) = mpsc::unbounded_channel();
        let (peers, tls) = (std::mem::take(&mut settings.peers), settings.tls.take());
        let shared = Arc::new(Shared {
            settings,
            access: watch::Sender::default(),
            results: Mutex::default(),
            events,
            links: Mutex::default(),
            changed: watch::Sender::new(()),
            stopping: watch::Sender::new(false),
            serial: AtomicU64::new(serial),
            refusals: Throttle::default(),
        });
        let node = Self(shared);
        node.set_peers(peers, tls);
        (node, receiver)
    }

    /// Replaces the peers and the certificates. A connection stays open if its peer's rule still
    /// allows it.
    pub fn set_peers(&self, peers: Vec<PeerRule>, tls: Option<Tls>) {
        let old = self.0.access.send_replace(Access {
            peers: peers.clone(),
            tls,
        });
        for rule in peers {
            let is_dialled = old.peers.iter().any(|other| other.dials_like(&rule));
            if let Some(address) = rule.connect.filter(|_| !is_dialled) {
                tokio::spawn(establish::keep_connected(self.0.clone(), rule, address));
            }
        }
    }

    /// How many answers went out with each result code, those of the base protocol aside.
    pub fn results(&self) -> BTreeMap<u32, u64> {
        self.0.results().clone()
    }

    /// Accepts the peers of the settings on `address`, and gives the address bound.
    pub fn listen(&self, address: SocketAddr, tls: bool) -> io::Result<SocketAddr> {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = socket.listen(LISTEN_BACKLOG)?;
        let bound = listener.local_addr()?;
        tokio::spawn(establish::accept_all(self.0.clone(), listener, tls));
        Ok(bound)
    }

    /// Connects once, with TLS if the settings have it. The peer must be `host`, if that is given.
    pub async fn connect(
        &self,
        address: SocketAddr,
        host: Option<&str>,
    ) -> Result<Arc<Peer>, LinkError> {
        let tls = self.0.access.borrow().tls.is_some();
        let connection = establish::dial(&self.0, address, host, tls).await?;
        let peer = connection.peer();
        tokio::spawn(connection.serve(std::future::pending()));
        Ok(peer)
    }

    /// Whether a request to this peer can be sent now.
    pub fn is_open(&self, peer: &str) -> bool {
        self.0.link_to(peer).is_some()
    }

    /// A request in the given session or in a new one.
    pub fn new_request(
        &self,
        application: &Application,
        command: u32,
        session_id: Option<&str>,
        destination: &Destination,
        body: &impl Group,
    ) -> Message {
        let (settings, serial) = (&self.0.settings, self.0.next_serial());
        let fresh = || format!("{};{};{}", settings.host, serial >> 32, serial as u32);
        let avps = base::request_avps(
            settings,
            application,
            session_id.map_or_else(fresh, str::to_owned),
            destination,
        );
        Message::request(
            application.id,
            command,
            serial as u32,
            avps.then(body.to_avps()),
        )
    }

    /// Queues a request for `peer` at once, so calls keep their order. The future gives the answer.
    pub fn send(
        &self,
        peer: &str,
        request: Message,
        timeout: Duration,
    ) -> impl Future<Output = Result<Message, LinkError>> + Send + use<> {
        let (sender, answer) = oneshot::channel();
        if let Some(link) = self.0.link_to(peer) {
            link.command(Command::Request(request, sender));
        }
        async move {
            let answer = tokio::time::timeout(timeout, answer).await;
            answer
                .map_err(|_| LinkError::TimedOut)?
                .unwrap_or(Err(LinkError::Closed))
        }
    }

    /// Stops listening, and takes leave of each peer with a DPR.
    pub async fn shut_down(&self) {
        self.0.stopping.send_replace(true);
        self.0.until(HashMap::is_empty).await;
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.0.stopping.send_replace(true);
    }
}
