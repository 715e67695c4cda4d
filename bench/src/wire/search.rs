//! Finds the highest rate that passes without loss.
//!
//! Noise can make a trial fail, but never pass, which misleads a bisection for good. So the rate
//! moves like a staircase instead: up after a pass, down after a failure.

use anyhow::{Result, ensure};

/// Less than this share of the packets may be lost.
const MOST_LOSS: f64 = 1e-4;
const STEP: f64 = 1.04;
const MOST_TRIALS: usize = 40;

/// What came of offering one rate.
#[derive(Debug, Clone, Copy)]
pub(super) struct Trial {
    pub(super) offered: u64,
    /// By the end of the trial. What is still queued then counts as lost.
    pub(super) arrived: u64,
    /// Packets a second, as they arrived.
    pub(super) rate: f64,
}

impl Trial {
    pub(super) fn has_passed(&self) -> bool {
        (self.offered.saturating_sub(self.arrived) as f64) < MOST_LOSS * self.offered as f64
    }
}

/// One subject's search, which goes on from round to round.
#[derive(Default)]
pub(super) struct Search {
    next_rate: Option<f64>,
}

impl Search {
    /// The highest rate that passes in `trials` trials, or in as many as it takes to pass once.
    /// The very first trial offers `flood`, and only tells where to start.
    pub(super) fn round(
        &mut self,
        trials: usize,
        flood: f64,
        mut offer: impl FnMut(f64) -> Result<Trial>,
    ) -> Result<f64> {
        let mut rate = match self.next_rate {
            Some(rate) => rate,
            None => offer(flood)?.rate,
        };
        let (mut best, mut made) = (0.0_f64, 0);
        while made < trials || best == 0.0 {
            ensure!(rate >= 1000.0 && made < MOST_TRIALS, "no rate passes");
            let trial = offer(rate)?;
            made += 1;
            if trial.has_passed() {
                best = best.max(trial.rate);
                rate = rate.min(trial.rate * STEP) * STEP;
            } else {
                rate /= STEP.powi(1 + made.saturating_sub(trials) as i32);
            }
        }
        // One bad round must not drag the next ones down.
        self.next_rate = Some(rate.max(self.next_rate.unwrap_or(0.0) / STEP));
        Ok(best)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_found_although_a_third_of_the_trials_meet_noise() {
        const LIMIT: f64 = 400_000.0;
        let (mut random, mut search) = (fastrand::Rng::with_seed(2544), Search::default());
        let mut offer = |rate: f64| {
            let noise = if random.u8(..3) == 0 { 0.97 } else { 1.0 };
            let passed = rate.min(LIMIT) * noise;
            Ok(Trial {
                offered: rate as u64,
                arrived: passed as u64,
                rate: passed,
            })
        };
        let rounds = [(); 9].map(|()| search.round(5, 1e6, &mut offer).unwrap());
        assert!(rounds.iter().all(|&rate| rate <= LIMIT), "{rounds:?}");
        assert!(crate::stats::Summary::of(&rounds).median > 0.95 * LIMIT);
    }

    #[test]
    fn a_forwarder_that_always_loses_gets_no_figure() {
        let lossy = |rate| {
            Ok(Trial {
                offered: 100_000,
                arrived: 99_990,
                rate,
            })
        };
        assert!(Search::default().round(5, 1e6, lossy).is_err());
    }
}
