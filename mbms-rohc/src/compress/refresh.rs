//! When a context sends a full header.

use crate::Time;

/// Counts in ticks: MSPs on a channel that has them (`by_msp`), else nanoseconds.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Refresh {
    period: u64,
    /// The tick of the last full header.
    last: u64,
    /// When the last packet arrived, in nanoseconds.
    pub(super) seen: u64,
}

impl Refresh {
    /// `msp` and `period` are in nanoseconds; an `msp` of zero is none.
    pub(super) fn new(msp: u64, period: u64) -> Self {
        let mut refresh = Self::default();
        refresh.set_period(msp, period);
        refresh
    }

    /// With MSPs, a full header is due in the last one that keeps the period.
    pub(super) fn set_period(&mut self, msp: u64, period: u64) {
        let ticks = period.checked_div(msp).map_or(period, |msps| msps.max(1));
        self.period = ticks.min(u64::MAX / 4);
    }

    /// A full header can only go with a packet. So without MSPs it goes early if the next packet
    /// may come too late: after the same gap as this one, or after the three frames that begin a
    /// silence. A clock that has gone back makes it due too.
    #[inline(always)]
    pub(super) fn is_due(&self, time: Time, by_msp: bool) -> bool {
        if by_msp {
            return time.msp.wrapping_sub(self.last) >= self.period;
        }
        let (elapsed, gap) = (
            time.nanos.wrapping_sub(self.last),
            time.nanos.saturating_sub(self.seen),
        );
        if elapsed >= self.period {
            return true;
        }
        let (left, gap) = (self.period - elapsed, gap.min(self.period));
        3 * gap > left && (gap > left || 3 * left < self.period)
    }

    /// Notes a packet that is being sent.
    #[inline(always)]
    pub(super) fn sent(&mut self, full: bool, time: Time, by_msp: bool) {
        self.seen = time.nanos;
        if full {
            self.last = if by_msp { time.msp } else { time.nanos };
        }
    }
}
