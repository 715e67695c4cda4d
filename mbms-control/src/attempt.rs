//! One run of a batch of inputs against the state.
//!
//! The procedures cannot ask the data plane whether it will take a flow. When it refuses one, the
//! batch is undone and run again, and this time the procedure that made the flow is told.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;

use mbms_api::{Name, Refusal, RefusalCode};

use crate::placement::Placement;
use crate::state::Millis;

/// How many ports of other programs one batch steps over, one run each, before it gives up.
const MAX_PORT_CHANGES: usize = 64;

/// An input's place in the batch, and an item's place in the input.
type Cause = (usize, usize);

#[derive(Debug, Default)]
pub(crate) struct Attempt {
    pub(crate) now: Millis,
    pub(crate) placement: Placement,
    /// Spares the search for a port, once one has failed.
    pub(crate) out_of_ports: bool,
    pub(crate) input: usize,
    /// Log lines, written only if this run is committed.
    pub(crate) log: Vec<String>,
    causes: HashMap<Name, Cause>,
    refusals: HashMap<Cause, Refusal>,
    busy_ports: HashSet<u16>,
    runs: usize,
}

impl Attempt {
    pub(crate) fn new(now: Millis, placement: Placement) -> Self {
        Self {
            now,
            placement,
            ..Self::default()
        }
    }

    /// Announces that `item` of the current input is about to put `flow`. Fails if an earlier run
    /// has shown that the data plane will refuse it.
    pub(crate) fn claim(&mut self, item: usize, flow: Name) -> Result<(), Refusal> {
        let cause = (self.input, item);
        self.refusals.get(&cause).cloned().map_or(Ok(()), Err)?;
        self.causes.insert(flow, cause);
        Ok(())
    }

    /// Whether another program has this port.
    pub(crate) fn is_busy(&self, port: u16) -> bool {
        self.busy_ports.contains(&port)
    }

    /// Takes note of a refusal, and tells whether another run would turn out differently.
    pub(crate) fn learn(&mut self, flow: &Name, input: SocketAddr, refusal: Refusal) -> bool {
        let Some(cause) = self.causes.get(flow) else {
            return false;
        };
        let try_another = match refusal.code {
            RefusalCode::AddressInUse => {
                self.runs < MAX_PORT_CHANGES && self.busy_ports.insert(input.port())
            }
            RefusalCode::Full | RefusalCode::Host => {
                self.placement.shun(input.ip(), &refusal, self.runs)
            }
            _ => false,
        };
        try_another || self.refusals.insert(*cause, refusal).is_none()
    }

    pub(crate) fn rewind(&mut self) {
        self.runs += 1;
        self.out_of_ports = false;
        self.log.clear();
        self.causes.clear();
    }
}
