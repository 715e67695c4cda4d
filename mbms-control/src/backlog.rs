//! Requests that wait for their batch, and for the data plane if it is away.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// How long a request waits for a data plane that is starting.
const PATIENCE: Duration = Duration::from_secs(5);
/// Bounds the time for which one batch holds up the next.
const MAX_BATCH: usize = 256;

/// One queue for each sender, served in turn, so that a flood from one delays no other.
#[derive(Debug)]
pub(crate) struct Backlog<T> {
    queues: VecDeque<(String, VecDeque<Waiting<T>>)>,
}

#[derive(Debug)]
pub(crate) struct Waiting<T> {
    pub(crate) request: T,
    sender: String,
    /// Until when it waits for the data plane.
    until: Instant,
    /// How many items it holds.
    weight: usize,
}

impl<T> Waiting<T> {
    fn can_go(&self, plane_is_up: bool, now: Instant) -> bool {
        plane_is_up || self.until <= now
    }
}

impl<T> Backlog<T> {
    pub(crate) fn new() -> Self {
        Self {
            queues: VecDeque::new(),
        }
    }

    /// `flows` is the number of flows that the request may put.
    pub(crate) fn push(&mut self, sender: &str, request: T, flows: usize) {
        let until = Instant::now() + if flows > 0 { PATIENCE } else { Duration::ZERO };
        let waiting = Waiting {
            request,
            sender: sender.into(),
            until,
            weight: flows.max(1),
        };
        self.queue_of(sender).push_back(waiting);
    }

    /// Returns a batch that has to be run again.
    pub(crate) fn put_back(&mut self, batch: Vec<Waiting<T>>) {
        for waiting in batch.into_iter().rev() {
            self.queue_of(&waiting.sender.clone()).push_front(waiting);
        }
    }

    pub(crate) fn has_batch(&self, plane_is_up: bool) -> bool {
        let (now, mut heads) = (
            Instant::now(),
            self.queues.iter().filter_map(|(_, queue)| queue.front()),
        );
        heads.any(|head| head.can_go(plane_is_up, now))
    }

    pub(crate) fn take_batch(&mut self, plane_is_up: bool) -> Vec<Waiting<T>> {
        let (now, mut batch, mut weight, mut passed) = (Instant::now(), Vec::new(), 0, 0);
        while weight < MAX_BATCH && passed < self.queues.len() {
            passed += 1;
            if let Some(waiting) = self.queues[0]
                .1
                .pop_front_if(|head| head.can_go(plane_is_up, now))
            {
                (weight, passed) = (weight + waiting.weight, 0);
                batch.push(waiting);
            }
            self.queues.rotate_left(1);
        }
        self.queues.retain(|(_, queue)| !queue.is_empty());
        batch
    }

    fn queue_of(&mut self, sender: &str) -> &mut VecDeque<Waiting<T>> {
        let place = self
            .queues
            .iter()
            .position(|(name, _)| name == sender)
            .unwrap_or_else(|| {
                self.queues.push_back((sender.into(), VecDeque::new()));
                self.queues.len() - 1
            });
        &mut self.queues[place].1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn requests(batch: &[Waiting<usize>]) -> Vec<usize> {
        batch.iter().map(|waiting| waiting.request).collect()
    }

    #[test]
    fn a_flood_does_not_delay_another_sender() {
        let mut backlog = Backlog::new();
        (0..1000).for_each(|number| backlog.push("loud", number, 1));
        backlog.push("quiet", 5000, 1);
        let batch = backlog.take_batch(true);
        assert_eq!(
            (batch.len(), &requests(&batch)[..4]),
            (MAX_BATCH, &[0, 5000, 1, 2][..])
        );
    }

    #[test]
    fn waiting_for_the_data_plane_keeps_a_senders_order() {
        let mut backlog = Backlog::new();
        backlog.push("a", 1, 1);
        backlog.push("a", 2, 0);
        backlog.push("b", 3, 0);
        assert_eq!(requests(&backlog.take_batch(false)), [3]);
        assert!(!backlog.has_batch(false));
        let batch = backlog.take_batch(true);
        backlog.put_back(batch);
        assert_eq!(requests(&backlog.take_batch(true)), [1, 2]);
    }
}
