//! A control process's own view of itself, for metrics and health checks.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use crate::config::Section;
use crate::ledger::{Carried, Ledger};
use crate::signalling::Signalling;

/// A control process at one moment. The counts of requests rise for as long as it runs.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// Whether it answers Diameter, rather than stand by. With SQLite it always does.
    pub leader: bool,
    /// Whether it can commit; for a standby, whether it reaches etcd.
    pub store_ok: bool,
    /// Each data plane, with whether it answers and is programmed. A standby has none.
    pub planes: Vec<(String, bool)>,
    /// Each configured peer, with whether it has a connection of its own. A standby has none.
    pub peers: Vec<(String, bool)>,
    /// The bearers, or at a gateway the sessions.
    pub bearers: usize,
    /// The TMGIs that are allocated.
    pub tmgis: usize,
    /// How many answers went out with each Diameter result code.
    pub answers: BTreeMap<u32, u64>,
    /// Requests to start, change or stop a bearer that were granted.
    pub bearer_requests_granted: u64,
    /// Those that were refused.
    pub bearer_requests_refused: u64,
}

/// Bearer requests, by outcome.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) granted: u64,
    pub(crate) refused: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, more: Self) {
        self.granted += more.granted;
        self.refused += more.refused;
    }
}

impl Snapshot {
    /// What remains of it when the lead has gone.
    pub(crate) fn standing_by(&self, store_ok: bool) -> Self {
        Self {
            store_ok,
            answers: self.answers.clone(),
            bearer_requests_granted: self.bearer_requests_granted,
            bearer_requests_refused: self.bearer_requests_refused,
            ..Self::default()
        }
    }

    /// A leader's, where `self` is from before its term.
    pub(crate) fn leading<R: Carried>(
        &self,
        ledger: &Ledger<R>,
        signalling: &Signalling,
        tally: Tally,
    ) -> Self {
        let node = &signalling.node;
        let mut answers = node.results();
        for (code, count) in &self.answers {
            *answers.entry(*code).or_default() += count;
        }
        let peers = ledger.config.peers().into_iter().map(|rule| {
            let is_open = node.is_open(&rule.host);
            (rule.host, is_open)
        });
        let planes = ledger.fleet.planes();
        Self {
            leader: true,
            store_ok: ledger.is_stored && ledger.is_leading(),
            planes: planes
                .map(|plane| (plane.place().into(), plane.is_up()))
                .collect(),
            peers: peers.collect(),
            bearers: R::table(&ledger.state).len(),
            tmgis: ledger.state.leases.len(),
            answers,
            bearer_requests_granted: self.bearer_requests_granted + tally.granted,
            bearer_requests_refused: self.bearer_requests_refused + tally.refused,
        }
    }
}
