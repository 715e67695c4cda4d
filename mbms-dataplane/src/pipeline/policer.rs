//! A token bucket over a flow's compressed octets.

use crate::clock::NANOS_PER_MS;

/// Tokens are octets in 32.32 fixed point, so that a packet costs no division.
const FRACTION_BITS: u32 = 32;

#[derive(Debug, Clone)]
pub(super) struct Policer {
    tokens: u64,
    filled_at: u64,
    per_nanosecond: u64,
    depth: u64,
}

impl Policer {
    /// A full bucket that holds `burst_ms` at the rate, and one largest packet, so that any packet
    /// can pass at any rate.
    pub(super) fn new(bit_rate: u64, burst_ms: u32, largest_packet: usize) -> Self {
        let clamp = |value: u128| u64::try_from(value).unwrap_or(u64::MAX);
        let per_nanosecond = clamp((u128::from(bit_rate) << FRACTION_BITS).div_ceil(8_000_000_000));
        let burst = u128::from(per_nanosecond) * u128::from(u64::from(burst_ms) * NANOS_PER_MS);
        let depth = clamp(burst + ((largest_packet as u128) << FRACTION_BITS));
        Self {
            tokens: depth,
            filled_at: 0,
            per_nanosecond,
            depth,
        }
    }

    /// Goes on from `earlier`, so that changing a flow does not refill its bucket.
    pub(super) fn continuing(self, earlier: Option<&Self>) -> Self {
        earlier.map_or(self.clone(), |earlier| Self {
            tokens: earlier.tokens.min(self.depth),
            filled_at: earlier.filled_at,
            ..self
        })
    }

    /// How many octets may be sent at `nanos`.
    #[inline]
    pub(super) fn budget(&mut self, nanos: u64) -> usize {
        let earned = nanos
            .saturating_sub(self.filled_at)
            .saturating_mul(self.per_nanosecond);
        self.tokens = self.tokens.saturating_add(earned).min(self.depth);
        self.filled_at = nanos;
        (self.tokens >> FRACTION_BITS) as usize
    }

    /// `octets` is within the last budget.
    #[inline]
    pub(super) fn spend(&mut self, octets: usize) {
        self.tokens -= (octets as u64) << FRACTION_BITS;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_the_rate_and_the_burst() {
        for bit_rate in [8_000, 64_000, 10_000_000] {
            let mut policer = Policer::new(bit_rate, 160, 1500);
            let mut passed = 0;
            for tick in 0..=100_000 {
                while policer.budget(tick * 100_000) >= 100 {
                    policer.spend(100);
                    passed += 100;
                }
            }
            let expected = bit_rate / 8 * 10_160 / 1000 + 1500;
            assert!(
                expected.abs_diff(passed) <= 100 + expected / 1000,
                "{passed} of {expected}"
            );
        }
    }

    #[test]
    fn extreme_rates_neither_overflow_nor_block_for_ever() {
        assert!(Policer::new(u64::MAX, u32::MAX, 1500).budget(u64::MAX) > 1 << 31);
        assert_eq!(Policer::new(1, 160, 1500).budget(u64::MAX), 1500);
    }
}
