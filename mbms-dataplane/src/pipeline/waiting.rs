//! Packets whose next hop is not known yet.
//!
//! They wait as they arrived, before ROHC and SYNC have counted them, so that losing one leaves no
//! gap and sending one late gives it a fresh timestamp.

use std::collections::VecDeque;

use super::egress::Egress;
use super::flow::FlowState;
use super::table::Table;
use crate::clock::NANOS_PER_MS;
use crate::frame::Packet;
use crate::io::Io;
use crate::tally::DropReason;

/// The most packets that wait in one worker.
pub(crate) const MAX_WAITING: usize = 1024;
const MAX_PER_FLOW: u16 = 256;
/// Long enough for a second ARP request. Voice that is older is of no use.
const MAX_WAIT_NS: u64 = 2000 * NANOS_PER_MS;

pub(super) struct Waiting {
    /// With the time at which each is given up, oldest first.
    queue: VecDeque<(Packet, u64)>,
}

impl Waiting {
    pub(super) fn new() -> Self {
        Self {
            queue: VecDeque::with_capacity(MAX_WAITING + 1),
        }
    }

    pub(super) fn add(
        &mut self,
        packet: Packet,
        nanos: u64,
        table: &mut Table<FlowState>,
        egress: &mut Egress<impl Io>,
    ) {
        let Some(flow) = table.get_mut(packet.slot) else {
            return egress.discard(packet, DropReason::NoFlow);
        };
        if flow.waiting == MAX_PER_FLOW {
            flow.tally.count_drop(DropReason::NoNextHop);
            return egress.discard(packet, DropReason::NoNextHop);
        }
        flow.waiting += 1;
        self.queue.push_back((packet, nanos + MAX_WAIT_NS));
        self.expire(nanos, table, egress);
    }

    /// Drops what has waited too long, and the oldest of too many.
    #[inline]
    pub(super) fn expire(
        &mut self,
        nanos: u64,
        table: &mut Table<FlowState>,
        egress: &mut Egress<impl Io>,
    ) {
        loop {
            let crowded = self.queue.len() > MAX_WAITING;
            let Some((packet, _)) = self
                .queue
                .pop_front_if(|(_, until)| crowded || *until <= nanos)
            else {
                return;
            };
            if let Some(flow) = table.get_mut(packet.slot) {
                flow.waiting -= 1;
                flow.tally.count_drop(DropReason::NoNextHop);
            }
            egress.discard(packet, DropReason::NoNextHop);
        }
    }

    /// Takes out a flow's packets, in their order of arrival.
    pub(super) fn take(&mut self, slot: u32, table: &mut Table<FlowState>) -> Vec<Packet> {
        let count = table
            .get_mut(slot)
            .map_or(0, |flow| std::mem::take(&mut flow.waiting));
        let mut taken = Vec::with_capacity(count.into());
        for _ in 0..if count == 0 { 0 } else { self.queue.len() } {
            match self.queue.pop_front() {
                Some((packet, _)) if packet.slot == slot => taken.push(packet),
                other => self.queue.extend(other),
            }
        }
        taken
    }
}
