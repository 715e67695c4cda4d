//! Changes to a worker's flows, made between batches.

use std::sync::Arc;

use mbms_api::Flow;

use super::flow::FlowState;
use super::{Pipeline, Route};
use crate::clock::Now;
use crate::io::{BATCH, Io};
use crate::tally::{DropReason, Tally};

impl<I: Io> Pipeline<I> {
    /// Adds a validated flow, or changes the one in `slot`.
    pub(crate) fn put(
        &mut self,
        slot: u32,
        flow: &Flow,
        tally: Arc<Tally>,
        route: Route,
        now: Now,
    ) {
        let keeps_sequence = self
            .flows
            .get(slot)
            .is_some_and(|earlier| earlier.sync == flow.sync);
        if !keeps_sequence {
            self.end_sync(slot, now);
        }
        let state = FlowState::new(flow, tally, self.flows.remove(slot), &self.rohc, now);
        if let Some(sequencer) = state.sequencer.as_ref().filter(|_| !keeps_sequence) {
            self.sweep.add(slot, sequencer.grid(), now);
        }
        self.flows.insert(slot, state);
        self.set_route(slot, route, now);
    }

    pub(crate) fn set_route(&mut self, slot: u32, route: Route, now: Now) {
        let Some(flow) = self.flows.get_mut(slot) else {
            return;
        };
        let was_blocked = matches!(std::mem::replace(&mut flow.route, route), Route::Blocked);
        if !was_blocked || matches!(flow.route, Route::Blocked) {
            return;
        }
        // What was sent just before the route was seen to fail may have been lost.
        flow.force_full_headers();
        let mut waited = self.waiting.take(slot, &mut self.flows).into_iter();
        while waited.len() > 0 {
            self.batch.extend(waited.by_ref().take(BATCH));
            self.ended.push(slot);
            self.forward::<false>(now);
            self.flush();
        }
    }

    /// Removes a feed, or a flow whose feeds have gone.
    pub(crate) fn remove(&mut self, slot: u32, now: Now) {
        self.feeds.remove(slot);
        self.end_sync(slot, now);
        self.flush();
        let waited = self.waiting.take(slot, &mut self.flows);
        let flow = self.flows.remove(slot);
        for packet in waited {
            flow.iter()
                .for_each(|flow| flow.tally.count_drop(DropReason::NoNextHop));
            self.egress.discard(packet, DropReason::NoNextHop);
        }
    }

    /// Stops sending, or takes over from the other host of a pair. That one may have sent part of
    /// the open sequences, and has left its own contexts at the receivers.
    pub(crate) fn stand_by(&mut self, is_standing_by: bool, now: Now) {
        if self.is_standing_by && !is_standing_by {
            for slot in 0..self.flows.slots() {
                self.ended.push(slot);
                self.close_ended(now);
                let Some(flow) = self.flows.get_mut(slot) else {
                    continue;
                };
                (flow.sequencer.iter_mut()).for_each(|sequencer| sequencer.begin_anew(now));
                flow.force_full_headers();
            }
        }
        self.is_standing_by = is_standing_by;
        if is_standing_by {
            // No packet stays waiting, to be sent once its next hop turns up.
            self.waiting
                .expire(u64::MAX, &mut self.flows, &mut self.egress);
        }
    }

    /// Closes every open sequence for good. `let_drain` is called while a link is busy, and says
    /// whether to go on waiting.
    pub(crate) fn close_all(&mut self, now: Now, mut let_drain: impl FnMut() -> bool) {
        for slot in 0..self.flows.slots() {
            while self
                .flows
                .get(slot)
                .is_some_and(|flow| self.egress.is_busy(flow))
                && let_drain()
            {
                self.flush();
            }
            self.close_last(slot, now);
            if (slot as usize).is_multiple_of(BATCH) {
                self.flush();
            }
        }
        self.flush();
        while self.egress.io.is_sending() && let_drain() {
            self.flush();
        }
    }

    fn end_sync(&mut self, slot: u32, now: Now) {
        if self.flows.get(slot).is_some() {
            self.close_last(slot, now);
            self.sweep.remove(slot);
        }
    }
}
