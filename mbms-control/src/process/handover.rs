//! When a leader makes way for another process.

use std::time::Instant;

use crate::config::Section;
use crate::ledger::{Carried, Ledger};
use crate::store::Standing;

/// For how many times `down_after` a process remembers that it has let the others try.
const MEMORY: u32 = 10;

/// A leader that misses data planes may itself be the one that is cut off, so it lets a standby
/// try before any bearer ends. It does that only once, or nobody would ever report a lost host.
#[derive(Debug, Default)]
pub(super) struct Handover {
    for_silence: Option<Instant>,
    for_a_host: Option<Instant>,
}

impl Handover {
    pub(super) fn reason<R: Carried>(&mut self, ledger: &Ledger<R>) -> Option<&'static str> {
        let (term, fleet) = (ledger.mandate.term()?, &ledger.fleet);
        let memory = ledger.config.dataplanes()?.down_after * MEMORY;
        let is_new = |last: &mut Option<Instant>| {
            last.take_if(|time| time.elapsed() > memory);
            last.is_none() && last.replace(Instant::now()).is_none()
        };
        let mut in_use = R::load(&ledger.state).addresses();
        let misses_a_host = in_use.any(|address| fleet.overdue(address) >= 0.5);
        Some(match ledger.mandate.standing() {
            Standing::Deposed => "its lease has ended",
            _ if fleet.latest_term() > term => "a data plane has seen a later term",
            Standing::InDoubt if fleet.is_silent() => "it reaches neither etcd nor a data plane",
            Standing::InDoubt => return None,
            _ if fleet.is_silent() && is_new(&mut self.for_silence) => "it reaches no data plane",
            _ if misses_a_host && is_new(&mut self.for_a_host) => {
                "another may reach the host that is down"
            }
            Standing::Leading => return None,
        })
    }
}
