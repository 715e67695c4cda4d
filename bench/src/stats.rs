//! Rounds, medians and spreads.

use anyhow::Result;
use serde::Serialize;

/// The median of some rounds, and the quartiles around it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(crate) struct Summary {
    pub(crate) median: f64,
    pub(crate) lower_quartile: f64,
    pub(crate) upper_quartile: f64,
    pub(crate) rounds: usize,
}

impl Summary {
    /// # Panics
    /// Without samples.
    pub(crate) fn of(samples: &[f64]) -> Self {
        let mut sorted = samples.to_vec();
        sorted.sort_by(f64::total_cmp);
        let quantile = |share: f64| {
            let place = share * (sorted.len() - 1) as f64;
            let (below, above) = (sorted[place as usize], sorted[place.ceil() as usize]);
            below + (above - below) * place.fract()
        };
        Self {
            median: quantile(0.5),
            lower_quartile: quantile(0.25),
            upper_quartile: quantile(0.75),
            rounds: sorted.len(),
        }
    }

    /// Half the distance between the quartiles, as a share of the median.
    pub(crate) fn spread(&self) -> f64 {
        match self.upper_quartile - self.lower_quartile {
            0.0 => 0.0,
            distance => distance / 2.0 / self.median.abs(),
        }
    }
}

/// Measures each of `N` subjects once in every round. The one that goes first rotates, so that
/// a drift of the machine favours none.
pub(crate) fn interleave<const N: usize>(
    rounds: usize,
    mut measure: impl FnMut(usize) -> Result<f64>,
) -> Result<[Vec<f64>; N]> {
    let mut samples = [const { Vec::new() }; N];
    for round in 0..rounds {
        for subject in (0..N).map(|place| (round + place) % N) {
            samples[subject].push(measure(subject)?);
        }
    }
    Ok(samples)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outlier_moves_neither_median_nor_spread() {
        let summary = Summary::of(&[11.0, 900.0, 9.0, 10.0, 8.0]);
        assert_eq!((summary.median, summary.spread()), (10.0, 0.1));
        assert_eq!(Summary::of(&[1.0, 2.0]).median, 1.5);
    }

    #[test]
    fn subjects_take_turns_to_go_first() {
        let mut clock = 0.0;
        let samples = interleave::<2>(2, |_| {
            clock += 1.0;
            Ok(clock)
        });
        assert_eq!(samples.unwrap(), [[1.0, 4.0], [2.0, 3.0]]);
    }
}
