//! Time. Deadlines are on the monotonic clock; SYNC's time is that plus an offset.
//!
//! Linux slews the monotonic clock along with the system clock, so the offset changes only when the
//! system clock is stepped. Workers thus read one clock, and the supervisor watches the offset.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use nix::time::ClockId;

use crate::config::{ClockConfig, ClockSource};

pub(crate) const NANOS_PER_MS: u64 = 1_000_000;
/// A smaller change of the offset is taken for noise in measuring it.
const LEAST_STEP_NS: u64 = NANOS_PER_MS;

/// The time at which a batch is handled.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Now {
    /// Nanoseconds on the monotonic clock.
    pub nanos: u64,
    /// What makes those into nanoseconds since 1970 on SYNC's time scale.
    pub offset: i64,
}

pub(crate) struct Clock {
    config: ClockConfig,
    offset: AtomicI64,
    steps: AtomicU64,
}

fn read(clock: ClockId) -> i64 {
    let time = clock
        .now()
        .expect("Linux has the monotonic, UTC and TAI clocks");
    time.tv_sec() * 1_000_000_000 + time.tv_nsec()
}

/// The offset, and by how much that can be wrong because the thread was interrupted.
fn measure(config: ClockConfig) -> (i64, u64) {
    let system = match config.source {
        ClockSource::Utc => ClockId::CLOCK_REALTIME,
        ClockSource::Tai => ClockId::CLOCK_TAI,
    };
    let sample = || {
        let [before, time, after] =
            [ClockId::CLOCK_MONOTONIC, system, ClockId::CLOCK_MONOTONIC].map(read);
        (
            time - before.midpoint(after) + config.offset_ns,
            after.abs_diff(before),
        )
    };
    (0..3)
        .map(|_| sample())
        .min_by_key(|&(_, doubt)| doubt)
        .expect("three samples")
}

impl Clock {
    pub(crate) fn new(config: ClockConfig) -> Self {
        Self {
            config,
            offset: measure(config).0.into(),
            steps: 0.into(),
        }
    }

    #[inline]
    pub(crate) fn now(&self) -> Now {
        Now {
            nanos: read(ClockId::CLOCK_MONOTONIC) as u64,
            offset: self.offset.load(Ordering::Relaxed),
        }
    }

    /// Follows the system clock if it has been stepped since the last call.
    pub(crate) fn follow_steps(&self) {
        let (offset, doubt) = measure(self.config);
        let step = offset - self.offset.load(Ordering::Relaxed);
        if step.unsigned_abs() > LEAST_STEP_NS + doubt {
            self.offset.store(offset, Ordering::Relaxed);
            self.steps.fetch_add(1, Ordering::Relaxed);
            let seconds = step as f64 / 1e9;
            tracing::warn!(
                "the system clock was stepped by {seconds:+.3} s; SYNC timestamps follow it"
            );
        }
    }

    pub(crate) fn steps(&self) -> u64 {
        self.steps.load(Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sync_time_is_the_system_clock_plus_the_configured_offset() {
        let offset_ns = -19_000_000_000;
        let before = read(ClockId::CLOCK_TAI);
        let now = Clock::new(ClockConfig {
            source: ClockSource::Tai,
            offset_ns,
        })
        .now();
        let slack = LEAST_STEP_NS as i64;
        let system = now.nanos as i64 + now.offset - offset_ns;
        assert!((before - slack..read(ClockId::CLOCK_TAI) + slack).contains(&system));
    }

    #[test]
    fn a_step_is_followed_and_counted_once() {
        let mut clock = Clock::new(ClockConfig::default());
        let before = clock.now().offset;
        clock.follow_steps();
        assert_eq!((clock.steps(), clock.now().offset), (0, before));

        // To the measurement, this is the same as a leap second.
        clock.config.offset_ns -= 1_000_000_000;
        clock.follow_steps();
        clock.follow_steps();
        assert_eq!(clock.steps(), 1);
        assert!((before - clock.now().offset).abs_diff(1_000_000_000) < LEAST_STEP_NS);
    }
}
