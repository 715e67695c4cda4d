//! Tells when packets come so close together that a worker should not sleep between them.
//!
//! Waking a worker costs the CPU that takes the interrupt more than the packet does.

/// The mean gap between batches below which it is a rush, and how long a lull may then last.
const LONGEST_GAP_NS: u64 = 50_000;
/// One long pause must not outweigh many short ones.
const MOST_COUNTED_NS: u64 = 4 * LONGEST_GAP_NS;

#[derive(Default)]
pub(crate) struct Rush {
    last_batch_at: u64,
    /// How far the mean of the latest gaps is below the most that is counted.
    haste: u64,
}

impl Rush {
    #[inline]
    pub(crate) fn note_batch(&mut self, nanos: u64) {
        let gap = nanos - std::mem::replace(&mut self.last_batch_at, nanos);
        self.haste = (7 * self.haste + MOST_COUNTED_NS.saturating_sub(gap)) / 8;
    }

    #[inline]
    pub(crate) fn is_on(&self, nanos: u64) -> bool {
        MOST_COUNTED_NS - self.haste < LONGEST_GAP_NS && nanos - self.last_batch_at < LONGEST_GAP_NS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_dense_traffic_is_a_rush_and_a_lull_ends_it() {
        let (mut rush, mut nanos) = (Rush::default(), 0);
        for (gap, is_rush) in [(20_000_000, false), (5000, true), (60_000, false)] {
            for _ in 0..50 {
                nanos += gap;
                rush.note_batch(nanos);
            }
            assert_eq!(rush.is_on(nanos + 1000), is_rush, "{gap}");
            assert!(!rush.is_on(nanos + LONGEST_GAP_NS));
        }
    }
}
