//! Ends SYNC sequences: when the sweep comes by, or before that if a packet needs the next one.

use mbms_wire::Simd;

use super::flow::FlowState;
use super::{Egress, Pipeline};
use crate::clock::Now;
use crate::frame::{HEADROOM, Packet};
use crate::io::{Io, Kind};
use crate::tally::DropReason;

/// How many flows ahead the sweep fetches a flow, and half as many its counters.
const AHEAD: usize = 16;

impl<I: Io> Pipeline<I> {
    /// Closes the sequences of a batch of the flows that are due.
    #[inline(never)]
    pub(super) fn sweep_on(&mut self, now: Now) {
        let (flows, batch) = (self.flows.view(), self.arrivals.limit);
        self.sweep.run(now, |round| {
            for (visited, &slot) in round.slots.iter().enumerate().take(batch) {
                if let Some(&[near, .., far]) =
                    round.slots.get(visited + AHEAD / 2..visited + AHEAD)
                {
                    flows.prefetch(far);
                    (flows.get(near)).inspect(|flow| Simd::prefetch(&raw const *flow.tally));
                }
                if round.can_wait
                    && flows
                        .get(slot)
                        .is_some_and(|flow| self.egress.is_busy(flow))
                {
                    return visited;
                }
                self.ended.push(slot);
            }
            round.slots.len().min(batch)
        });
        self.close_ended(now);
    }

    /// Closes every sequence that has ended of the flows in `self.ended`.
    #[inline(never)]
    pub(super) fn close_ended(&mut self, now: Now) {
        self.egress.simd.run(
            #[inline(always)]
            |simd| {
                let flows = self.flows.slots_mut();
                for &slot in &self.ended {
                    let Some(Some(flow)) = flows.get_mut(slot as usize) else {
                        continue;
                    };
                    while flow.has_ended(now) {
                        if !self.is_standing_by {
                            self.egress.send_closing(flow, slot, simd);
                        }
                        if let Some(sequencer) = &mut flow.sequencer {
                            sequencer.advance(now);
                        }
                    }
                }
            },
        );
        self.ended.clear();
    }

    /// Closes the flow's open sequence too, for good.
    pub(super) fn close_last(&mut self, slot: u32, now: Now) {
        self.ended.push(slot);
        self.close_ended(now);
        if let Some(flow) = self.flows.get(slot).filter(|_| !self.is_standing_by) {
            self.egress.send_closing(flow, slot, self.egress.simd);
        }
    }
}

impl<I: Io> Egress<I> {
    /// Sends the closing PDU of the flow's open sequence, and its repeats.
    #[inline(always)]
    fn send_closing(&mut self, flow: &FlowState, slot: u32, simd: Simd) {
        let Some(sequencer) = &flow.sequencer else {
            return;
        };
        for _ in 0..sequencer.closing_copies {
            match self.pool.take_for_closing() {
                Some(mut frame) => {
                    let pdu = &mut frame.bytes_mut()[HEADROOM..];
                    let (len, sum) = sequencer.write_closing(pdu, simd);
                    self.send(flow, Packet::new(frame, len, slot), Kind::Closing, sum);
                }
                None => Kind::Closing.settle(&flow.tally, Err(DropReason::TxNoFrame)),
            }
        }
    }
}
