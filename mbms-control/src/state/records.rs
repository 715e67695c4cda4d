//! The stored records, other than bearers.
//!
//! These forms are released. A new field needs a default; any other change needs a migration.

use std::collections::HashMap;
use std::net::SocketAddr;

use mbms_diameter::mb2c::{BearerEvent, BearerResult, Diagnostic};
use mbms_diameter::{FlowId, Tmgi};
use serde::{Deserialize, Serialize};

use super::{BearerId, Load, M1Leg, Millis, Row};

/// The process's own counters.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Counters {
    pub(crate) restart_counter: u32,
    pub(crate) next_port: u32,
    /// Numbers sessions and notices.
    pub(crate) next_serial: u64,
}

impl Counters {
    pub(super) const KEY: &str = "counters";
}

impl Row for Counters {
    const KIND: &str = "node";
    type Key = &'static str;
    type Index = ();

    fn key(&self) -> &'static str {
        Self::KEY
    }
}

/// What was learnt of an application server, a gateway or a BM-SC.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Remote {
    pub(crate) host: String,
    pub(crate) realm: Option<String>,
    pub(crate) restart_counter: Option<u32>,
    pub(crate) origin_state_id: Option<u32>,
    /// Whether it has the heartbeat feature, once it has said.
    pub(crate) heartbeat: Option<bool>,
    /// Where the search for its next TMGI begins.
    pub(crate) next_service_id: u32,
}

impl Row for Remote {
    const KIND: &str = "peer";
    type Key = String;
    type Index = ();

    fn key(&self) -> String {
        self.host.clone()
    }
}

/// A TMGI that a server holds.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lease {
    pub(crate) tmgi: Tmgi,
    pub(crate) server: String,
    pub(crate) expires_ms: Millis,
    pub(crate) next_flow_id: FlowId,
}

impl Row for Lease {
    const KIND: &str = "tmgi";
    type Key = Tmgi;
    type Index = ();

    fn key(&self) -> Tmgi {
        self.tmgi
    }

    fn deadline(&self) -> Option<Millis> {
        Some(self.expires_ms)
    }

    fn owner(&self) -> Option<&str> {
        Some(&self.server)
    }
}

/// A host that gets no new bearers.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Drain {
    pub(crate) host: String,
}

impl Row for Drain {
    const KIND: &str = "drain";
    type Key = String;
    type Index = ();

    fn key(&self) -> String {
        self.host.clone()
    }
}

/// A port that was freed, and may still get late packets.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rest {
    pub(crate) port: u16,
    pub(crate) until_ms: Millis,
}

impl Row for Rest {
    const KIND: &str = "rest";
    type Key = u16;
    type Index = ();

    fn key(&self) -> u16 {
        self.port
    }

    fn deadline(&self) -> Option<Millis> {
        Some(self.until_ms)
    }
}

/// The BM-SC's end of an SGmb session. It outlives its bearer until the gateway has the STOP.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Session {
    pub(crate) serial: u64,
    pub(crate) id: String,
    pub(crate) bearer: BearerId,
    pub(crate) stopped: bool,
    /// Rises with each change that the gateway must hear of.
    pub(crate) revision: u64,
    /// The revision that the gateway holds; none until it has taken a START.
    pub(crate) acknowledged: Option<u64>,
}

impl Row for Session {
    const KIND: &str = "session";
    type Key = u64;
    type Index = ();

    fn key(&self) -> u64 {
        self.serial
    }

    /// At once, while there is something to send.
    fn deadline(&self) -> Option<Millis> {
        (self.stopped || self.acknowledged != Some(self.revision)).then_some(0)
    }
}

/// A GNR that its server has yet to answer.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Notice {
    pub(crate) serial: u64,
    pub(crate) server: String,
    pub(crate) expires_ms: Millis,
    pub(crate) expired: Vec<Tmgi>,
    pub(crate) events: Vec<BearerNews>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct BearerNews {
    pub(crate) bearer: BearerId,
    pub(crate) event: BearerEvent,
    pub(crate) diagnostic: Option<Diagnostic>,
}

impl Row for Notice {
    const KIND: &str = "notice";
    type Key = u64;
    type Index = ();

    fn key(&self) -> u64 {
        self.serial
    }

    fn deadline(&self) -> Option<Millis> {
        Some(self.expires_ms)
    }

    fn owner(&self) -> Option<&str> {
        Some(&self.server)
    }
}

/// The answer to a request that changed something. It is committed together with the change, so
/// a retransmission is never carried out again, even after a crash.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Answer {
    pub(crate) request: String,
    pub(crate) expires_ms: Millis,
    /// The body, in its wire form.
    #[serde(with = "hex")]
    pub(crate) avps: Vec<u8>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) hold: Option<Hold>,
}

/// A GAA waits a little for the gateway, so that it can give each activation's true outcome.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hold {
    pub(crate) until_ms: Millis,
    pub(crate) activations: usize,
    pub(crate) outcomes: Vec<Settled>,
}

/// What replaces "activation ongoing" in one MBMS-Bearer-Response.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Settled {
    pub(crate) item: usize,
    pub(crate) result: BearerResult,
    pub(crate) port: u16,
    pub(crate) reason: Option<String>,
}

impl Answer {
    pub(crate) fn is_held(&self, now: Millis) -> bool {
        self.hold
            .as_ref()
            .is_some_and(|hold| now < hold.until_ms && hold.outcomes.len() < hold.activations)
    }
}

impl Row for Answer {
    const KIND: &str = "answer";
    type Key = String;
    /// The octets of all answers.
    type Index = usize;

    fn key(&self) -> String {
        self.request.clone()
    }

    fn deadline(&self) -> Option<Millis> {
        Some(self.expires_ms)
    }

    fn enter(&self, octets: &mut usize) {
        *octets += self.avps.len();
    }

    fn leave(&self, octets: &mut usize) {
        *octets -= self.avps.len();
    }
}

/// The gateway's end of an SGmb session: one bearer from SGi-mb to M1.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tunnel {
    /// Where unicast SGi-mb arrives. The port is reserved even if multicast is used.
    pub(crate) unicast: SocketAddr,
    pub(crate) multicast: Option<Multicast>,
    pub(crate) bmsc: String,
    pub(crate) session_id: String,
    pub(crate) bearer: BearerId,
    pub(crate) areas: Vec<u16>,
    pub(crate) qci: Option<u32>,
    pub(crate) m1: M1Leg,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Multicast {
    pub(crate) source: SocketAddr,
    pub(crate) group: SocketAddr,
}

#[derive(Debug, Default)]
pub(crate) struct Tunnels {
    /// The port of each BM-SC and Session-Id.
    pub(crate) ports: HashMap<(String, String), u16>,
    pub(crate) hosts: Load,
}

impl Row for Tunnel {
    const KIND: &str = "tunnel";
    type Key = u16;
    type Index = Tunnels;

    fn key(&self) -> u16 {
        self.unicast.port()
    }

    fn owner(&self) -> Option<&str> {
        Some(&self.bmsc)
    }

    fn enter(&self, index: &mut Tunnels) {
        index.hosts.add(self.unicast.ip(), 1);
        index
            .ports
            .insert((self.bmsc.clone(), self.session_id.clone()), self.key());
    }

    fn leave(&self, index: &mut Tunnels) {
        index.hosts.add(self.unicast.ip(), -1);
        index
            .ports
            .remove(&(self.bmsc.clone(), self.session_id.clone()));
    }
}
