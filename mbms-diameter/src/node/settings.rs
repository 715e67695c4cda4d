//! Who a node is, and whom it talks to.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;

use super::Tls;

/// One side of a 3GPP application.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Application {
    pub(crate) id: u32,
    /// The commands whose requests this side takes.
    pub(crate) serves: &'static [u32],
    /// Whether a session is one request and its answer.
    pub(crate) stateless: bool,
}

impl Application {
    /// The Application-Id.
    pub fn id(&self) -> u32 {
        self.id
    }
}

/// The settings of a [`Node`](super::Node).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// Origin-Host.
    pub host: String,
    /// Origin-Realm.
    pub realm: String,
    /// What the node serves. A relay's connection carries them all.
    pub applications: Vec<Application>,
    /// Sent as Origin-State-Id, and as Restart-Counter in error answers. It must rise only when
    /// state is lost.
    pub restart_counter: Option<u32>,
    /// The silence after which a DWR is sent: Tw of RFC 3539.
    pub watchdog: Duration,
    /// The peers. All others are refused.
    pub peers: Vec<PeerRule>,
    /// The node's certificate, and whom it trusts.
    pub tls: Option<Tls>,
}

impl Settings {
    /// A node without peers.
    pub fn new(host: &str, realm: &str, application: Application) -> Self {
        Self {
            host: host.into(),
            realm: realm.into(),
            applications: vec![application],
            restart_counter: None,
            watchdog: Duration::from_secs(30),
            peers: Vec::new(),
            tls: None,
        }
    }
}

/// A peer that is allowed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PeerRule {
    /// Its identity.
    pub host: String,
    /// Where it may connect from.
    pub addresses: Vec<IpNet>,
    /// Where we connect to, while there is no connection.
    pub connect: Option<SocketAddr>,
    /// Whether its connections must use TLS.
    pub tls: bool,
}

impl PeerRule {
    /// A peer with these properties.
    pub fn new(host: &str, addresses: &[IpNet], connect: Option<SocketAddr>, tls: bool) -> Self {
        Self {
            host: host.into(),
            addresses: addresses.into(),
            connect,
            tls,
        }
    }

    pub(super) fn allows(&self, host: &str, from: IpAddr) -> bool {
        self.host.eq_ignore_ascii_case(host)
            && (self.addresses.iter()).any(|net| net.contains(&from.to_canonical()))
    }

    pub(super) fn dials_like(&self, other: &Self) -> bool {
        (&self.host, self.connect, self.tls) == (&other.host, other.connect, other.tls)
    }
}

/// The other end of a connection, as it introduced itself.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Peer {
    /// Its identity, in lower case.
    pub host: String,
    /// Its realm.
    pub realm: String,
    /// Its Origin-State-Id.
    pub origin_state_id: Option<u32>,
    /// Its Restart-Counter.
    pub restart_counter: Option<u32>,
}

/// Whom a request is for, which need not be the peer that it is sent to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Destination {
    /// Destination-Realm.
    pub realm: String,
    /// Destination-Host.
    pub host: Option<String>,
}
