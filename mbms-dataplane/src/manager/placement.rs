//! A worker as the manager sees it: its slots, and how loaded it is.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;

use crate::io::socket::Senders;
use crate::worker::{Command, Worker};

/// What a flow weighs even while it is silent: the packets a second of one talker.
const FLOW_WEIGHT: u64 = 50;
const LEAST_MEASURING_TIME: Duration = Duration::from_millis(500);

pub(super) struct Seat {
    pub(super) worker: Worker,
    pub(super) senders: Senders,
    slots: u32,
    /// Oldest first, so that a slot rests as long as it can.
    vacant: VecDeque<u32>,
    has_unconfirmed: bool,
    packets_per_second: u64,
    measured: (Instant, u64),
}

impl Seat {
    pub(super) fn new(worker: Worker) -> Self {
        Self {
            worker,
            senders: Senders::default(),
            slots: 0,
            vacant: VecDeque::new(),
            has_unconfirmed: false,
            packets_per_second: 0,
            measured: (Instant::now(), 0),
        }
    }

    pub(super) fn flows(&self) -> usize {
        self.slots as usize - self.vacant.len()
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
        self.packets_per_second + FLOW_WEIGHT * self.flows() as u64
    }

    pub(super) fn occupy(&mut self) -> u32 {
        self.vacant.pop_front().unwrap_or_else(|| {
            self.slots += 1;
            self.slots - 1
        })
    }

    pub(super) fn vacate(&mut self, slot: u32) {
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
