//! The stored form of a bearer.
//!
//! This form is released. A new field needs a default; any other change needs a migration.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::net::{IpAddr, SocketAddr};

use mbms_api::Rohc;
use mbms_diameter::{Ecgi, FlowId, Tmgi};
use serde::{Deserialize, Serialize};

use super::{Millis, Row};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct BearerId {
    pub(crate) tmgi: Tmgi,
    pub(crate) flow_id: FlowId,
}

impl fmt::Display for BearerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.tmgi, self.flow_id)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Bearer {
    pub(crate) id: BearerId,
    pub(crate) server: String,
    pub(crate) mb2u: SocketAddr,
    pub(crate) coverage: Coverage,
    pub(crate) quality: Quality,
    pub(crate) rohc: Option<Rohc>,
    pub(crate) leg: Leg,
    /// Present until the server has been given the outcome of its START.
    pub(crate) activation: Option<Activation>,
}

/// Where a bearer is broadcast. Both lists are sorted.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Coverage {
    pub(crate) areas: Vec<u16>,
    pub(crate) cells: Vec<Ecgi>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Quality {
    pub(crate) qci: Option<u32>,
    pub(crate) guaranteed_bit_rate: u32,
    /// Zero means that the server named none.
    pub(crate) max_bit_rate: u32,
    pub(crate) priority: u32,
    pub(crate) may_pre_empt: bool,
    pub(crate) vulnerable: bool,
}

/// The way from the BM-SC onwards.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum Leg {
    /// Nowhere until the start time.
    Scheduled {
        starts_ms: Millis,
    },
    /// To the configured address, on the bearer's MB2-U port.
    Static {
        destination: SocketAddr,
    },
    M1(M1Leg),
    /// To where the gateway says, once it has answered the START.
    Sgmb {
        session: u64,
        destination: Option<SocketAddr>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct M1Leg {
    pub(crate) source: IpAddr,
    pub(crate) destination: SocketAddr,
    pub(crate) teid: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Activation {
    /// The key of the answer, and the place of this bearer's response in it.
    pub(crate) request: String,
    pub(crate) item: usize,
    /// Whether the TMGI was allocated for this bearer.
    pub(crate) new_tmgi: bool,
    pub(crate) scheduled: bool,
    /// When to stop waiting for the gateway.
    pub(crate) deadline_ms: Option<Millis>,
}

/// How many bearers have each input address.
#[derive(Debug, Default)]
pub(crate) struct Load(HashMap<IpAddr, usize>);

impl Load {
    pub(crate) fn at(&self, address: IpAddr) -> usize {
        self.0.get(&address).copied().unwrap_or(0)
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        let in_use = self.0.iter().filter(|(_, count)| **count > 0);
        in_use.map(|(address, _)| *address)
    }

    pub(super) fn add(&mut self, address: IpAddr, step: isize) {
        let count = self.0.entry(address).or_default();
        *count = count.saturating_add_signed(step);
    }
}

#[derive(Debug, Default)]
pub(crate) struct Usage {
    pub(crate) hosts: Load,
    pub(crate) ports: HashSet<u16>,
    /// The sum of the guaranteed bit rates in each service area.
    pub(crate) load: HashMap<u16, u64>,
}

impl Bearer {
    /// Whether the gateway has taken it, but it cannot yet be reported as active.
    pub(crate) fn awaits_data_plane(&self) -> bool {
        let is_taken = matches!(
            self.leg,
            Leg::Sgmb {
                destination: Some(_),
                ..
            }
        );
        is_taken && self.activation.is_some()
    }
}

impl Row for Bearer {
    const KIND: &str = "bearer";
    type Key = BearerId;
    type Index = Usage;

    fn key(&self) -> BearerId {
        self.id
    }

    fn deadline(&self) -> Option<Millis> {
        match self.leg {
            Leg::Scheduled { starts_ms } => Some(starts_ms),
            _ if self.awaits_data_plane() => Some(0),
            _ => self.activation.as_ref()?.deadline_ms,
        }
    }

    fn owner(&self) -> Option<&str> {
        Some(&self.server)
    }

    fn enter(&self, usage: &mut Usage) {
        usage.hosts.add(self.mb2u.ip(), 1);
        usage.ports.insert(self.mb2u.port());
        for code in &self.coverage.areas {
            *usage.load.entry(*code).or_default() += u64::from(self.quality.guaranteed_bit_rate);
        }
    }

    fn leave(&self, usage: &mut Usage) {
        usage.hosts.add(self.mb2u.ip(), -1);
        usage.ports.remove(&self.mb2u.port());
        for code in &self.coverage.areas {
            *usage.load.entry(*code).or_default() -= u64::from(self.quality.guaranteed_bit_rate);
        }
    }
}
