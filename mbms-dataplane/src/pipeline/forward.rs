//! The middle stages: compress and police, then SYNC and on to the egress.

use mbms_rohc::Time;

use super::Pipeline;
use super::flow::FlowState;
use super::table::DROPPED;
use crate::clock::Now;
use crate::frame::Packet;
use crate::io::{Io, Kind};
use crate::tally::DropReason;
use crate::tap::Taps;

/// A prefetch waits for its address to be translated. So several frames are asked for together,
/// but no more than the processor has room for.
const FETCHED_AT_ONCE: usize = 4;

impl<I: Io> Pipeline<I> {
    /// Takes the admitted batch through the remaining stages. Packets are counted as received here
    /// if they are `NEW`, when their tally has had time to reach the cache.
    #[inline]
    pub(super) fn forward<const NEW: bool>(&mut self, now: Now) {
        // `now` stands still during a batch, so no sequence ends in the middle of one.
        self.close_ended(now);
        match self.egress.taps.is_on() {
            true => self.compress_and_police::<NEW, true>(now),
            false => self.compress_and_police::<NEW, false>(now),
        }
        self.number_and_send();
    }

    /// This stage has the most to compute, so it also fetches the next batch's frames.
    #[inline(never)]
    fn compress_and_police<const NEW: bool, const TAPPED: bool>(&mut self, now: Now) {
        let mut next = self.arrivals.frames.iter();
        let flows = self.flows.slots_mut();
        for packets in self.batch.chunks_mut(FETCHED_AT_ONCE) {
            (next.by_ref().take(FETCHED_AT_ONCE)).for_each(|next| next.frame.prefetch_arrival());
            for packet in packets {
                let Some(Some(flow)) = flows.get_mut(packet.slot as usize) else {
                    continue;
                };
                flow.tally.received.add(NEW.into());
                let taps = &mut self.egress.taps;
                if let Err(reason) = compress_and_police(flow, packet, now, TAPPED.then_some(taps))
                {
                    flow.tally.count_drop(reason);
                    self.egress.taps.dropped(packet, reason);
                    packet.slot = DROPPED;
                }
            }
        }
        self.fetched = self.arrivals.frames.len() - next.len();
    }

    /// SYNC and the outer headers. One pass over the payload gives both its CRC and its checksum.
    #[inline(never)]
    fn number_and_send(&mut self) {
        self.egress.simd.run(
            #[inline(always)]
            |simd| {
                let flows = self.flows.slots_mut();
                for mut packet in self.batch.drain(..) {
                    let Some(Some(flow)) = flows.get_mut(packet.slot as usize) else {
                        self.egress.pool.give(packet.frame);
                        continue;
                    };
                    let sum = if let Some(sequencer) = &mut flow.sequencer {
                        let position = sequencer.number(packet.len());
                        let (header, sum) = position.summed_data_header(packet.bytes(), simd);
                        packet.prepend(header);
                        sum
                    } else {
                        let (frame, start) = packet.with_headroom();
                        simd.sum(frame, frame.len() - start)
                    };
                    self.egress.send(flow, packet, Kind::Data, sum);
                }
            },
        );
    }
}

#[inline(always)]
fn compress_and_police(
    flow: &mut FlowState,
    packet: &mut Packet,
    Now { nanos, .. }: Now,
    taps: Option<&mut Taps>,
) -> Result<(), DropReason> {
    let len_in = packet.len();
    let budget = (flow.policer.as_mut()).map_or(usize::MAX, |policer| policer.budget(nanos));
    let msp = (flow.sequencer.as_ref()).map_or(0, |sequencer| sequencer.msp());
    if let Some(channel) = flow.channel_mut() {
        let compressed = channel.compress(packet, Time { nanos, msp }, budget)?;
        if let Some(taps) = taps {
            taps.compressed(packet, compressed);
        }
    } else if len_in > budget {
        return Err(DropReason::Policed);
    }
    let (len_out, tally) = (packet.len(), &*flow.tally);
    if let Some(policer) = &mut flow.policer {
        policer.spend(len_out);
    }
    tally.octets_in.add(len_in as u64);
    tally.octets_out.add(len_out as u64);
    Ok(())
}
