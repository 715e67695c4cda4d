//! Free frames.
//!
//! Frames wander between workers: one fills a NIC queue, another receives from it, a third reaps
//! the completion. So each worker keeps a few, and trades whole bundles through a lock-free queue.

use std::sync::Arc;

use crossbeam_queue::ArrayQueue;

use crate::frame::Frame;

const BUNDLE: usize = 64;
/// The most frames that one worker keeps to itself.
pub(crate) const MAX_KEPT: usize = 4 * BUNDLE;

/// One worker's access to the free frames.
pub(crate) struct Pool {
    kept: Vec<Frame>,
    shared: Arc<ArrayQueue<[Frame; BUNDLE]>>,
}

impl Pool {
    pub(crate) fn new(frames: Vec<Frame>) -> Self {
        let shared = Arc::new(ArrayQueue::new(frames.len() / BUNDLE + 1));
        let mut pool = Self {
            kept: Vec::with_capacity(MAX_KEPT),
            shared,
        };
        frames.into_iter().for_each(|frame| pool.give(frame));
        pool
    }

    /// Access for another worker.
    pub(crate) fn sibling(&self) -> Self {
        Self {
            kept: Vec::with_capacity(MAX_KEPT),
            shared: Arc::clone(&self.shared),
        }
    }

    #[inline]
    pub(crate) fn take(&mut self) -> Option<Frame> {
        self.kept.pop().or_else(|| self.take_bundle())
    }

    /// A frame for a closing PDU. These come in runs, so a later one's frame is fetched meanwhile.
    #[inline]
    pub(crate) fn take_for_closing(&mut self) -> Option<Frame> {
        const AHEAD: usize = 16;
        if self.kept.len() < AHEAD {
            self.stock_up();
        }
        if let Some(later) = self.kept.get(self.kept.len().wrapping_sub(AHEAD)) {
            later.prefetch_closing();
        }
        self.kept.pop()
    }

    /// Adds a bundle below the frames that are kept, which thus are still the next to go.
    #[cold]
    fn stock_up(&mut self) {
        self.kept
            .splice(..0, self.shared.pop().into_iter().flatten());
    }

    #[inline]
    pub(crate) fn give(&mut self, frame: Frame) {
        if self.kept.len() == MAX_KEPT {
            self.give_bundle();
        }
        self.kept.push(frame);
    }

    /// Whether the next `count` calls of `take`, at most a bundle's worth, will succeed.
    pub(crate) fn reserve(&mut self, count: usize) -> bool {
        if self.kept.len() < count {
            self.kept.extend(self.shared.pop().into_iter().flatten());
        }
        self.kept.len() >= count
    }

    /// The frames that this worker could take.
    pub(crate) fn available(&self) -> usize {
        self.kept.len() + self.shared.len() * BUNDLE
    }

    /// Gives up the free frames on purpose, which is no leak.
    pub(crate) fn abandon(mut self) {
        std::iter::from_fn(|| self.take()).for_each(std::mem::forget);
    }

    #[cold]
    fn take_bundle(&mut self) -> Option<Frame> {
        self.reserve(1);
        self.kept.pop()
    }

    #[cold]
    fn give_bundle(&mut self) {
        let bundle = std::array::from_fn(|_| self.kept.pop().expect("a bundle's worth is kept"));
        assert!(
            self.shared.push(bundle).is_ok(),
            "the queue has room for every frame"
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Want;
    use crate::frame::Umem;

    #[test]
    fn frames_that_one_worker_frees_reach_another() {
        let mut taker = Pool::new(Umem::map(1024, Want::Off).unwrap().1);
        let mut giver = taker.sibling();
        for _ in 0..100_000 {
            giver.give(taker.take().expect("the giver hoards no more than it may"));
        }
        assert_eq!(giver.kept.len() + taker.available(), 1024);
    }
}
