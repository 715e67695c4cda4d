//! Learns how a stream's progress relates to arrival time (RFC 3095 5.3.2.2.4).
//!
//! Progress is counted in steps: timestamp strides, or sequence numbers where those rise faster.
//! Nothing is assumed about the clock rate, so a replay at another speed works as well.

use core::ops::RangeInclusive;

const MILLISECOND: u64 = 1_000_000;

/// The first guess at a step: one voice frame.
const FRAME: u64 = 20 * MILLISECOND;

/// A longer wait says no more about the pace than this.
const LONGEST_SAMPLE: u64 = 4000 * MILLISECOND;

/// Jitter of more steps than this leaves arrival times meaningless.
const MAX_JITTER: u64 = 64;

#[derive(Debug, Clone)]
pub(super) struct Clock {
    /// Nanoseconds for each step: `span` over `steps`, worked out now and then.
    interval: u64,
    span: u64,
    steps: u32,
    samples: u8,
    /// The worst departure from the pace in this and the previous 256 packets. Bunching by MSP
    /// shows up here.
    peaks: [u64; 2],
}

impl Clock {
    pub(super) const NEW: Self = Self {
        interval: FRAME,
        span: FRAME,
        steps: 1,
        samples: 0,
        peaks: [0; 2],
    };

    #[inline(always)]
    pub(super) fn observe(&mut self, steps: u32, elapsed: u64) {
        let elapsed = elapsed.min(LONGEST_SAMPLE);
        self.peaks[0] = self.peaks[0].max(elapsed.abs_diff(u64::from(steps) * self.interval));
        self.span += elapsed;
        self.steps += steps;
        self.samples = self.samples.wrapping_add(1);
        if self.samples.is_multiple_of(64) || self.steps < 64 {
            self.retune();
        }
    }

    #[cold]
    fn retune(&mut self) {
        self.interval = self.span / u64::from(self.steps);
        if self.steps > 512 {
            self.steps /= 2;
            self.span = self.interval * u64::from(self.steps);
        }
        if self.samples == 0 {
            self.peaks = [0, self.peaks[0]];
        }
    }

    #[inline]
    fn jitter(&self) -> u64 {
        self.peaks[0].max(self.peaks[1])
    }

    /// Whether a wait could hide a wrap of four sequence bits, or a change of talker.
    #[inline]
    pub(super) fn is_long(&self, elapsed: u64) -> bool {
        elapsed >= (4 * self.interval).max(MILLISECOND)
            && elapsed.saturating_add(self.jitter()) >= 16 * self.interval
    }

    /// Whether the pace has been measured at all.
    pub(super) fn is_mature(&self) -> bool {
        self.steps >= 32
    }

    /// Whether arrivals have been regular enough to speak against a CRC.
    pub(super) fn is_steady(&self) -> bool {
        self.is_usable() && self.jitter() <= 20 * self.interval.min(FRAME)
    }

    /// Whether arrival times tell anything at all.
    pub(super) fn is_usable(&self) -> bool {
        self.interval >= 1000 && self.jitter() <= MAX_JITTER * self.interval
    }

    /// How many steps a wait may stand for; nothing if arrival times tell nothing.
    pub(super) fn steps_in(&self, elapsed: u64) -> Option<RangeInclusive<i32>> {
        if !self.is_usable() {
            return None;
        }
        let elapsed = u128::from(elapsed);
        let (interval, error) = (
            u128::from(self.interval),
            u128::from(self.jitter() + self.interval),
        );
        // The interval is itself only as good as the span that it was measured over.
        let slack = error + elapsed * error / (interval * u128::from(self.steps));
        let steps = |nanos: u128| nanos.min(1 << 24) as i32;
        Some(
            steps(elapsed.saturating_sub(slack).div_ceil(interval))
                ..=steps((elapsed + slack) / interval),
        )
    }

    /// Whether so many steps account for a wait.
    pub(super) fn explains(&self, steps: i32, elapsed: u64) -> bool {
        self.steps_in(elapsed)
            .is_some_and(|range| range.contains(&steps))
    }
}
