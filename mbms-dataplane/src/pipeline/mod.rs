//! What a worker does to packets. It has no clock and makes no system call of its own.
//!
//! A batch goes through each stage in turn: parse, wrap what came to feeds, admit,
//! compress and police, SYNC and outer headers.
//! Each stage starts to load what the next will need, so one packet's cache misses overlap with the
//! others' work. Headers are rewritten where they lie, and the same frame is sent on.

mod changes;
mod channel;
mod closing;
mod duplicates;
mod egress;
mod feed;
mod flow;
mod forward;
mod ingress;
mod policer;
mod sequencer;
mod sweep;
mod table;
mod waiting;

use std::sync::Arc;

use mbms_rohc::CompressorConfig;
use mbms_wire::xdp::FlowKey;

pub(crate) use self::egress::{Egress, Route};
pub(crate) use self::flow::{allowed_senders, flow_key};
pub(crate) use self::table::NO_SLOT;
pub(crate) use self::waiting::MAX_WAITING;
use self::{feed::FeedState, flow::FlowState, sweep::Sweep, table::Table, waiting::Waiting};
use crate::clock::Now;
use crate::frame::Packet;
use crate::io::{Arrivals, BATCH, Io};
use crate::tally::WorkerTally;

pub(crate) struct Pipeline<I> {
    pub(crate) egress: Egress<I>,
    pub(crate) tally: Arc<WorkerTally>,
    rohc: CompressorConfig,
    flows: Table<FlowState>,
    feeds: Table<FeedState>,
    sweep: Sweep,
    waiting: Waiting,
    /// The other host of a pair is the one to send.
    is_standing_by: bool,
    arrivals: Arrivals,
    /// How many of the next batch's frames are on their way into the cache.
    fetched: usize,
    // Working space, empty between turns.
    keys: [FlowKey; BATCH],
    batch: Vec<Packet>,
    blocked: Vec<Packet>,
    /// The slots of flows whose sequence may have ended.
    ended: Vec<u32>,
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
            is_standing_by: false,
            fetched: 0,
            keys: [FlowKey::default(); _],
            batch: Vec::with_capacity(2 * BATCH),
            blocked: Vec::with_capacity(2 * BATCH),
            ended: Vec::with_capacity(2 * BATCH),
        }
    }

    /// Handles one batch of packets and one of closing PDUs. Returns how many packets arrived.
    pub(crate) fn turn(&mut self, now: Now) -> usize {
        self.receive();
        let arrived = self.batch.len() + self.arrivals.datagrams.len();
        if self.egress.taps.is_on() {
            self.egress.taps.begin_turn();
            self.show_arrivals();
        }
        if arrived > 0 {
            self.tally.received.add(arrived as u64);
            self.tally.batches.add(1);
            self.parse_frames();
            self.check_datagrams();
            if self.feeds.slots() > 0 {
                self.wrap_fed(now);
            }
            self.admit(now);
            self.forward::<true>(now);
        }
        self.sweep_on(now);
        self.waiting
            .expire(now.nanos, &mut self.flows, &mut self.egress);
        self.flush();
        arrived
    }

    /// Starts the batch with the frames that have arrived. Under load it also takes the next batch's
    /// off the ring, so that they can be fetched while this one is handled.
    #[inline]
    fn receive(&mut self) {
        let Egress { io, pool, .. } = &mut self.egress;
        if self.arrivals.frames.is_empty() {
            io.receive(&mut self.arrivals, pool);
        }
        std::mem::swap(&mut self.batch, &mut self.arrivals.frames);
        if self.batch.len() == self.arrivals.limit {
            io.receive(&mut self.arrivals, pool);
        }
    }

    /// Whether closing PDUs leave at an even pace, for the sake of voice, or as fast as they can.
    #[inline]
    pub(crate) fn spread_closings(&mut self, is_spread: bool) {
        self.sweep.is_spread = is_spread;
    }

    /// When a turn is due even if nothing arrives.
    pub(crate) fn deadline(&self) -> Option<u64> {
        self.sweep.due()
    }

    /// Sends what has been handed to the back end, and counts the outcomes that it knows.
    #[inline(never)]
    pub(crate) fn flush(&mut self) {
        let Egress { io, pool, taps, .. } = &mut self.egress;
        let (flows, flowless) = (self.flows.view(), &self.tally.flowless);
        io.flush(pool, |slot, kind, outcome| {
            let tally = flows.get(slot).map_or(flowless, |flow| &flow.tally);
            kind.settle(tally, outcome);
            if let Err(reason) = outcome {
                taps.failed(slot, kind, reason);
            }
        });
    }
}
