//! When a context sends a full header.

use crate::Time;

/// Counts in ticks: MSPs on a channel that has them, else nanoseconds.
#[derive(Debug, Clone, Copy)]
pub(super) struct Refresh {
    by_msp: bool,
    /// Full headers still to send, whatever the time.
    pub(super) owed: u8,
    period: u64,
    last: u64,
}

impl Refresh {
    /// `msp` and `period` are in nanoseconds; an `msp` of zero is none.
    pub(super) fn new(msp: u64, period: u64, repetitions: u8) -> Self {
        let mut refresh = Self {
            by_msp: msp != 0,
            owed: repetitions,
            period: 0,
            last: 0,
        };
        refresh.set_period(msp, period);
        refresh
    }

    /// With MSPs, a full header is due in the last one that keeps the period.
    pub(super) fn set_period(&mut self, msp: u64, period: u64) {
        self.period = period.checked_div(msp).map_or(period, |msps| msps.max(1));
    }

    fn tick(&self, time: Time) -> u64 {
        if self.by_msp { time.msp } else { time.nanos }
    }

    /// How many ticks after a full header the next is due, given the latest gap between packets.
    ///
    /// A full header can only go with a packet. So without MSPs it goes early if the next packet
    /// may come too late: after the same gap, or after the three frames that begin a silence.
    fn allowance(&self, gap: u64) -> u64 {
        if self.by_msp {
            return self.period;
        }
        let margin = gap.saturating_mul(3).min(self.period / 3).max(gap);
        self.period.saturating_sub(margin.saturating_sub(1))
    }

    /// A clock that has gone back makes it due too.
    pub(super) fn is_due(&self, time: Time, gap: u64) -> bool {
        self.owed > 0 || self.tick(time).wrapping_sub(self.last) >= self.allowance(gap)
    }

    pub(super) fn sent(&mut self, time: Time) {
        self.owed = self.owed.saturating_sub(1);
        self.last = self.tick(time);
    }

    /// The tick at which the next is due if the packets go on at this gap, and how far that lies
    /// from the last.
    pub(super) fn next(&self, gap: u64) -> (u64, u64) {
        let allowance = self.allowance(gap).min(u64::MAX >> 2);
        (self.last.wrapping_add(allowance), allowance)
    }
}
