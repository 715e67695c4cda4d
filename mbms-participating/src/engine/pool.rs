//! What the conversations have taken of each bearer.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use mbms_api::Name;

use super::route::Route;
use crate::state::State;

#[derive(Debug, Default)]
struct Load {
    bit_rate: u64,
    subchannels: BTreeSet<SocketAddr>,
    /// Counts allocations. Subchannels are taken in turn, so that each rests as long as it can: a
    /// client that missed the Unmap would play the next group on it.
    turn: usize,
}

#[derive(Debug, Default)]
pub(super) struct Pools(BTreeMap<Name, Load>);

impl Pools {
    /// The next subchannel of a bearer that is free.
    pub(super) fn free_subchannel(&mut self, state: &State, bearer: &Name) -> Option<SocketAddr> {
        let pool = &state.bearers.get(bearer)?.spec.subchannels;
        let load = self.0.entry(bearer.clone()).or_default();
        let mut turns = (load.turn..).take(pool.len());
        let turn = turns.find(|turn| !load.subchannels.contains(&pool[turn % pool.len()]))?;
        load.turn = turn + 1;
        Some(pool[turn % pool.len()])
    }

    /// Takes what the route needs, unless that would overrun a bearer.
    pub(super) fn admit(&mut self, state: &State, route: &Route) -> bool {
        for (bearer, rate) in route.rates() {
            self.0.entry(bearer.clone()).or_default().bit_rate += rate;
        }
        let load = self.0.entry(route.control.bearer.clone()).or_default();
        load.subchannels.insert(route.subchannel.media);
        let fits = route.rates().iter().all(|(name, _)| {
            let capacity = state.bearers.get(name).map_or(0, |it| it.spec.bit_rate);
            self.bit_rate(name) <= capacity.into()
        });
        if !fits {
            self.release(route);
        }
        fits
    }

    pub(super) fn release(&mut self, route: &Route) {
        for (bearer, rate) in route.rates() {
            self.0.entry(bearer.clone()).or_default().bit_rate -= rate;
        }
        let load = self.0.entry(route.control.bearer.clone()).or_default();
        load.subchannels.remove(&route.subchannel.media);
    }

    pub(super) fn bit_rate(&self, bearer: &Name) -> u64 {
        self.0.get(bearer).map_or(0, |load| load.bit_rate)
    }

    pub(super) fn forget_removed(&mut self, state: &State) {
        self.0.retain(|name, _| state.bearers.contains_key(name));
    }
}
