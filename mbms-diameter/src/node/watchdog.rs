//! The watchdog of RFC 3539 3.4.1, on the caller's clock.

use std::time::{Duration, Instant};

const MAX_JITTER: Duration = Duration::from_secs(2);

/// What to do when the deadline has passed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Alarm {
    Probe,
    /// Send no more requests this way.
    Suspect,
    Close,
}

#[derive(Debug)]
pub(super) struct Watchdog {
    period: Duration,
    deadline: Instant,
    next: Alarm,
}

impl Watchdog {
    pub(super) fn new(period: Duration, now: Instant) -> Self {
        let mut watchdog = Self {
            period,
            deadline: now,
            next: Alarm::Probe,
        };
        watchdog.heard(now);
        watchdog
    }

    pub(super) fn deadline(&self) -> Instant {
        self.deadline
    }

    /// Any whole message shows that the peer is alive.
    pub(super) fn heard(&mut self, now: Instant) {
        self.next = Alarm::Probe;
        self.rewind(now);
    }

    pub(super) fn expire(&mut self, now: Instant) -> Alarm {
        self.rewind(now);
        let following = if self.next == Alarm::Probe {
            Alarm::Suspect
        } else {
            Alarm::Close
        };
        std::mem::replace(&mut self.next, following)
    }

    fn rewind(&mut self, now: Instant) {
        let jitter = MAX_JITTER.min(self.period / 3);
        self.deadline = now + (self.period - jitter) + jitter.mul_f64(2.0 * fastrand::f64());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIOD: Duration = Duration::from_secs(30);

    #[test]
    fn silence_leads_from_a_probe_to_closing() {
        let mut now = Instant::now();
        let mut watchdog = Watchdog::new(PERIOD, now);
        for expected in [Alarm::Probe, Alarm::Suspect, Alarm::Close] {
            assert!((watchdog.deadline() - now).abs_diff(PERIOD) <= MAX_JITTER);
            now = watchdog.deadline();
            assert_eq!(watchdog.expire(now), expected);
        }
    }

    #[test]
    fn a_message_clears_suspicion() {
        let now = Instant::now();
        let mut watchdog = Watchdog::new(PERIOD, now);
        watchdog.expire(now);
        assert_eq!(watchdog.expire(now), Alarm::Suspect);
        watchdog.heard(now);
        assert_eq!(watchdog.expire(now), Alarm::Probe);
    }
}
