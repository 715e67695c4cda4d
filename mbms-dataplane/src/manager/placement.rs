//! A worker as the manager sees it: its slots, and how loaded it is.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use mbms_api::FlowName;

use crate::io::socket::Senders;
use crate::worker::{Command, Worker};

/// What a flow or feed weighs even while it is silent: the packets a second of one talker.
const FLOW_WEIGHT: u64 = 50;
const LEAST_MEASURING_TIME: Duration = Duration::from_millis(500);

pub(super) struct Seat {
    pub(super) worker: Worker,
    pub(super) senders: Senders,
    /// The flow in each slot; `None` where there is a feed or nothing.
    owners: Vec<Option<FlowName>>,
    pub(super) flows: usize,
    /// Oldest first, so that a slot rests as long as it can.
    vacant: VecDeque<u32>,
    has_unconfirmed: bool,
    packets_per_second: u64,
    measured: (Instant, u64),
}

impl Seat {
    pub(super) fn new(worker: Worker, shared_addresses: Arc<[IpAddr]>) -> Self {
        Self {
            worker,
            senders: Senders::new(shared_addresses),
            owners: Vec::new(),
            flows: 0,
            vacant: VecDeque::new(),
            has_unconfirmed: false,
            packets_per_second: 0,
            measured: (Instant::now(), 0),
        }
    }

    pub(super) fn owner(&self, slot: u32) -> Option<&FlowName> {
        self.owners.get(slot as usize)?.as_ref()
    }

    /// Takes the packet rate since the last measurement.
    pub(super) fn measure(&mut self) {
        let (elapsed, received) = (self.measured.0.elapsed(), self.worker.tally.received.get());
        if elapsed >= LEAST_MEASURING_TIME {
            self.packets_per_second =
                ((received - self.measured.1) as f64 / elapsed.as_secs_f64()) as u64;
            self.measured = (Instant::now(), received);
        }
    }

    pub(super) fn load(&self) -> u64 {
        self.packets_per_second + FLOW_WEIGHT * (self.owners.len() - self.vacant.len()) as u64
    }

    /// A slot for this flow, or else for a feed.
    pub(super) fn occupy(&mut self, owner: Option<FlowName>) -> u32 {
        let slot = self.vacant.pop_front().unwrap_or_else(|| {
            self.owners.push(None);
            self.owners.len() as u32 - 1
        });
        self.flows += usize::from(owner.is_some());
        self.owners[slot as usize] = owner;
        slot
    }

    /// Tells the worker to empty the slot.
    pub(super) fn vacate(&mut self, slot: u32) {
        self.send(Command::Remove { slot });
        self.flows -= usize::from(self.owners[slot as usize].take().is_some());
        self.vacant.push_back(slot);
    }

    pub(super) fn send(&mut self, command: Command) {
        self.worker.send(command);
        self.has_unconfirmed = true;
    }

    /// Makes the worker hold a copy of `done` until it has applied what it was sent.
    pub(super) fn confirm(&mut self, done: &Sender<()>) {
        if std::mem::take(&mut self.has_unconfirmed) {
            self.worker.send(Command::Barrier(done.clone()));
            self.worker.wake();
        }
    }
}
