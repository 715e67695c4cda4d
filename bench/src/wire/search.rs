//! Finds the highest rate that passes without loss.
//!
//! Noise can make a trial fail, but never pass, which misleads a bisection for good. So the rate
//! moves like a staircase instead: up after a pass, down after a failure.

use anyhow::{Result, ensure};

/// Less than this share of the packets may be lost.
const MOST_LOSS: f64 = 1e-4;
const STEP: f64 = 1.03;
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
        // More than were offered means that an earlier trial's were still on their way.
        let lost = self.offered.checked_sub(self.arrived);
        lost.is_some_and(|lost| (lost as f64) < MOST_LOSS * self.offered as f64)
    }
}

/// One subject's search, which goes on from round to round.
#[derive(Default)]
pub(super) struct Search {
    /// Where the next round starts: the last one's result, unless that was a bad round.
    start: Option<f64>,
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
        let mut rate = match self.start {
            Some(start) => start,
            None => offer(flood)?.rate,
        };
        // Steps grow while they go the same way.
        let (mut best, mut made, mut run) = (0.0_f64, 0, 0);
        while made < trials || best == 0.0 {
            ensure!(rate >= 1000.0 && made < MOST_TRIALS, "no rate passes");
            let trial = offer(rate)?;
            made += 1;
            if trial.has_passed() {
                best = best.max(trial.rate);
                // There is no use in asking for more than the generator gives.
                let was_reached = trial.rate * STEP > rate;
                run = if was_reached { run.max(0) + 1 } else { 0 };
            } else {
                run = run.min(0) - 1;
            }
            rate *= STEP.powi(run);
        }
        self.start = Some(best.max(self.start.unwrap_or(0.0) / STEP));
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
