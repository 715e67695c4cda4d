//! What a worker does to packets. It has no clock and makes no system call of its own.
//!
//! A batch goes through each stage in turn: parse, admit, compress and police, SYNC, outer headers.
//! Each stage starts to load what the next will need, so one packet's cache misses overlap with the
//! others' work. Headers are rewritten where they lie, and the same frame is sent on.

mod changes;
mod channel;
mod egress;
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
use self::{flow::FlowState, sweep::Sweep, table::Table, waiting::Waiting};
use crate::clock::Now;
use crate::frame::Packet;
use crate::io::{Arrivals, BATCH, Io, Kind};
use crate::tally::{DropReason, WorkerTally};

pub(crate) struct Pipeline<I> {
    pub(crate) egress: Egress<I>,
    pub(crate) tally: Arc<WorkerTally>,
    rohc: CompressorConfig,
    table: Table,
    sweep: Sweep,
    waiting: Waiting,
    // Working space, empty between turns.
    arrivals: Arrivals,
    keys: Vec<FlowKey>,
    batch: Vec<Packet>,
    rejected: Vec<Packet>,
}

impl<I: Io> Pipeline<I> {
    /// Every channel takes its robustness settings from `rohc`.
    pub(crate) fn new(egress: Egress<I>, rohc: CompressorConfig) -> Self {
        Self {
            egress,
            tally: Arc::default(),
            rohc,
            table: Table::new(),
            sweep: Sweep::default(),
            waiting: Waiting::new(),
            arrivals: Arrivals::new(),
            keys: Vec::with_capacity(BATCH),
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
        if arrived > 0 {
            self.tally.received.add(arrived as u64);
            self.tally.batches.add(1);
            self.parse_frames();
            self.check_datagrams();
            self.admit(now);
            self.forward::<true>(now);
        }
        self.close_sequences(now);
        self.waiting
            .expire(now.nanos, &mut self.table, &mut self.egress.pool);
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
            let Some(flow) = self.table.get_mut(packet.slot) else {
                return true;
            };
            flow.tally.received.add(NEW.into());
            // `now` stands still during a batch, so no packet of this flow is numbered yet.
            self.egress.close_ended(flow, packet.slot, now);
            compress_and_police(flow, packet, now)
                .inspect_err(|&reason| flow.tally.count_drop(reason))
                .is_err()
        };
        self.rejected.extend(self.batch.extract_if(.., is_dropped));
        self.rejected
            .drain(..)
            .for_each(|packet| self.egress.pool.give(packet.frame));

        for packet in &mut self.batch {
            if let Some(sequencer) = self
                .table
                .get_mut(packet.slot)
                .and_then(|flow| flow.sequencer.as_mut())
            {
                let position = sequencer.number(packet.len());
                packet.prepend(position.data_header(packet.bytes(), self.egress.simd));
            }
        }
        for packet in self.batch.drain(..) {
            if let Some(flow) = self.table.get(packet.slot) {
                self.egress.send(flow, packet, Kind::Data);
            }
        }
    }

    /// Closes the sequences of a batch of the flows that are due.
    #[inline]
    fn close_sequences(&mut self, now: Now) {
        self.sweep.run(now, |round| {
            let (slots, later) = round.slots.split_at(round.slots.len().min(BATCH));
            later
                .iter()
                .take(BATCH)
                .for_each(|&slot| self.table.prefetch(slot));
            for (visited, &slot) in slots.iter().enumerate() {
                if let Some(flow) = self.table.get_mut(slot) {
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
        self.egress
            .io
            .flush(&mut self.egress.pool, |slot, kind, outcome| {
                kind.settle(
                    self.table
                        .get(slot)
                        .map_or(&self.tally.flowless, |flow| &flow.tally),
                    outcome,
                );
            });
    }
}

#[inline]
fn compress_and_police(
    flow: &mut FlowState,
    packet: &mut Packet,
    now: Now,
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
        channel.compress(
            packet,
            Time {
                nanos: now.nanos,
                msp,
            },
            budget,
        )?;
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
