//! What a worker does to packets. It has no clock and makes no system call of its own.
//!
//! A batch goes through each stage in turn: parse, wrap what came to feeds, admit,
//! compress and police, SYNC, outer headers.
//! Each stage starts to load what the next will need, so one packet's cache misses overlap with the
//! others' work. Headers are rewritten where they lie, and the same frame is sent on.

mod changes;
mod channel;
mod duplicates;
mod egress;
mod feed;
mod flow;
mod ingress;
mod policer;
mod sequencer;
mod sweep;
mod table;
mod waiting;

use std::sync::Arc;

use mbms_rohc::{CompressorConfig, Time};
use mbms_wire::xdp::FlowKey;

pub(crate) use self::egress::{Egress, Route};
pub(crate) use self::flow::{allowed_senders, flow_key};
pub(crate) use self::table::NO_SLOT;
pub(crate) use self::waiting::MAX_WAITING;
use self::{feed::FeedState, flow::FlowState, sweep::Sweep, table::Table, waiting::Waiting};
use crate::clock::Now;
use crate::frame::Packet;
use crate::io::{Arrivals, BATCH, Io, Kind};
use crate::tally::{DropReason, WorkerTally};
use crate::tap::Taps;

pub(crate) struct Pipeline<I> {
    pub(crate) egress: Egress<I>,
    pub(crate) tally: Arc<WorkerTally>,
    rohc: CompressorConfig,
    flows: Table<FlowState>,
    feeds: Table<FeedState>,
    sweep: Sweep,
    waiting: Waiting,
    // Working space, empty between turns.
    arrivals: Arrivals,
    parsed: Vec<(Packet, FlowKey)>,
    fed: Vec<Packet>,
    batch: Vec<Packet>,
    rejected: Vec<Packet>,
}

impl<I: Io> Pipeline<I> {
    /// Every channel takes its robustness settings from `rohc`.
    pub(crate) fn new(egress: Egress<I>, rohc: CompressorConfig, batch: usize) -> Self {
        Self {
            egress,
            tally: Arc::default(),
            rohc,
            flows: Table::new(),
            feeds: Table::new(),
            sweep: Sweep::default(),
            waiting: Waiting::new(),
            arrivals: Arrivals::new(batch),
            parsed: Vec::with_capacity(BATCH),
            fed: Vec::with_capacity(2 * BATCH),
            batch: Vec::with_capacity(2 * BATCH),
            rejected: Vec::with_capacity(2 * BATCH),
        }
    }

    /// Handles one batch of packets and one of closing PDUs. Returns how many packets arrived.
    pub(crate) fn turn(&mut self, now: Now) -> usize {
        self.egress
            .io
            .receive(&mut self.arrivals, &mut self.egress.pool);
        let arrived = self.arrivals.frames.len() + self.arrivals.datagrams.len();
        if self.egress.taps.is_on() {
            self.egress.taps.begin_turn();
            self.show_arrivals();
        }
        if arrived > 0 {
            self.tally.received.add(arrived as u64);
            self.tally.batches.add(1);
            self.parse_frames();
            self.check_datagrams();
            self.wrap_fed(now);
            self.admit(now);
            self.forward::<true>(now);
        }
        self.close_sequences(now);
        self.waiting
            .expire(now.nanos, &mut self.flows, &mut self.egress);
        self.flush();
        arrived
    }

    /// When a turn is due even if nothing arrives.
    pub(crate) fn deadline(&self) -> Option<u64> {
        self.sweep.due()
    }

    /// Takes the admitted batch through the remaining stages. Packets are counted as received here
    /// if they are `NEW`, when their tally has had time to reach the cache.
    #[inline]
    fn forward<const NEW: bool>(&mut self, now: Now) {
        let is_dropped = |packet: &mut Packet| {
            let Some(flow) = self.flows.get_mut(packet.slot) else {
                return true;
            };
            flow.tally.received.add(NEW.into());
            // `now` stands still during a batch, so no packet of this flow is numbered yet.
            self.egress.close_ended(flow, packet.slot, now);
            let taps = &mut self.egress.taps;
            compress_and_police(flow, packet, now, taps)
                .inspect_err(|&reason| {
                    flow.tally.count_drop(reason);
                    taps.dropped(packet, reason);
                })
                .is_err()
        };
        self.rejected.extend(self.batch.extract_if(.., is_dropped));
        self.rejected
            .drain(..)
            .for_each(|packet| self.egress.pool.give(packet.frame));

        for packet in &mut self.batch {
            if let Some(sequencer) = self
                .flows
                .get_mut(packet.slot)
                .and_then(|flow| flow.sequencer.as_mut())
            {
                let position = sequencer.number(packet.len());
                packet.prepend(position.data_header(packet.bytes(), self.egress.simd));
            }
        }
        for packet in self.batch.drain(..) {
            if let Some(flow) = self.flows.get(packet.slot) {
                self.egress.send(flow, packet, Kind::Data);
            }
        }
    }

    /// Closes the sequences of a batch of the flows that are due.
    #[inline]
    fn close_sequences(&mut self, now: Now) {
        let batch = self.arrivals.limit;
        self.sweep.run(now, |round| {
            let (slots, later) = round.slots.split_at(round.slots.len().min(batch));
            later
                .iter()
                .take(batch)
                .for_each(|&slot| self.flows.prefetch(slot));
            for (visited, &slot) in slots.iter().enumerate() {
                if let Some(flow) = self.flows.get_mut(slot) {
                    if round.can_wait && self.egress.is_busy(flow) {
                        return visited;
                    }
                    self.egress.close_ended(flow, slot, now);
                }
            }
            slots.len()
        });
    }

    /// Sends what has been handed to the back end, and counts the outcomes that it knows.
    #[inline]
    pub(crate) fn flush(&mut self) {
        let Egress { io, pool, taps, .. } = &mut self.egress;
        io.flush(pool, |slot, kind, outcome| {
            kind.settle(self.flows.tally(slot, &self.tally), outcome);
            if let Err(reason) = outcome {
                taps.failed(slot, kind, reason);
            }
        });
    }
}

#[inline]
fn compress_and_police(
    flow: &mut FlowState,
    packet: &mut Packet,
    now: Now,
    taps: &mut Taps,
) -> Result<(), DropReason> {
    let len_in = packet.len();
    let budget = flow
        .policer
        .as_mut()
        .map_or(usize::MAX, |policer| policer.budget(now.nanos));
    if let Some(channel) = &mut flow.channel {
        let msp = flow
            .sequencer
            .as_ref()
            .map_or(0, |sequencer| sequencer.msp());
        let compressed = channel.compress(
            packet,
            Time {
                nanos: now.nanos,
                msp,
            },
            budget,
        )?;
        if taps.is_on() {
            taps.compressed(packet, compressed);
        }
    } else if len_in > budget {
        return Err(DropReason::Policed);
    }
    if let Some(policer) = &mut flow.policer {
        policer.spend(packet.len());
    }
    flow.tally.octets_in.add(len_in as u64);
    flow.tally.octets_out.add(packet.len() as u64);
    Ok(())
}
