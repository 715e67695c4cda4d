//! One line of the report: a figure, its baseline, and what is required of them.

use serde::Serialize;

use crate::stats::Summary;

/// Where a figure was taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Medium {
    /// No kernel and no network.
    Memory,
    /// In the kernel, without a network.
    Kernel,
    /// With the real process, between interfaces.
    Wire,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Unit {
    PacketsPerSecond,
    PerSecond,
    Nanoseconds,
    Percent,
    Mebibytes,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Bound {
    AtLeast(f64),
    RatioAtLeast(f64),
    AtMost(f64),
    RatioAtMost(f64),
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Requirement {
    #[serde(flatten)]
    pub(crate) bound: Bound,
    /// `None` if the row was not measured.
    pub(crate) met: Option<bool>,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Row {
    pub(crate) name: &'static str,
    pub(crate) what: String,
    pub(crate) medium: Medium,
    pub(crate) unit: Unit,
    pub(crate) value: Option<Summary>,
    pub(crate) baseline: Option<&'static str>,
    pub(crate) baseline_value: Option<Summary>,
    /// Of the value to the baseline's, round by round.
    pub(crate) ratio: Option<Summary>,
    /// The ratio's key under `ratios`.
    pub(crate) ratio_key: Option<&'static str>,
    pub(crate) requirements: Vec<Requirement>,
    /// Why there is no value.
    pub(crate) not_measured: Option<String>,
    pub(crate) note: Option<String>,
}

impl Row {
    pub(crate) fn new(name: &'static str, what: &str, medium: Medium, unit: Unit) -> Self {
        Self {
            name,
            what: what.into(),
            medium,
            unit,
            value: None,
            baseline: None,
            baseline_value: None,
            ratio: None,
            ratio_key: None,
            requirements: Vec::new(),
            not_measured: None,
            note: None,
        }
    }

    pub(crate) fn beside(mut self, baseline: &'static str, ratio_key: &'static str) -> Self {
        (self.baseline, self.ratio_key) = (Some(baseline), Some(ratio_key));
        self
    }

    pub(crate) fn require(mut self, bound: Bound) -> Self {
        self.requirements.push(Requirement { bound, met: None });
        self
    }

    pub(crate) fn note(mut self, note: impl Into<String>) -> Self {
        self.note = Some(note.into());
        self
    }

    pub(crate) fn not_measured(mut self, reason: impl Into<String>) -> Self {
        self.not_measured = Some(reason.into());
        self
    }

    /// Takes the rounds' results, and judges the requirements by their median.
    pub(crate) fn measured(mut self, samples: &[f64]) -> Self {
        let value = Summary::of(samples);
        self.value = Some(value);
        let ratio = self.ratio.map(|ratio| ratio.median);
        for Requirement { bound, met } in &mut self.requirements {
            *met = match *bound {
                Bound::AtLeast(limit) => Some(value.median >= limit),
                Bound::RatioAtLeast(limit) => ratio.map(|ratio| ratio >= limit),
                Bound::AtMost(limit) => Some(value.median <= limit),
                Bound::RatioAtMost(limit) => ratio.map(|ratio| ratio <= limit),
            };
        }
        self
    }

    /// Like [`Self::measured`], with the baseline's results of the same rounds.
    pub(crate) fn compared(mut self, samples: &[f64], baseline: &[f64]) -> Self {
        let ratios = samples.iter().zip(baseline).map(|(ours, base)| ours / base);
        let ratios: Vec<_> = ratios.filter(|ratio| ratio.is_finite()).collect();
        self.ratio = (!ratios.is_empty()).then(|| Summary::of(&ratios));
        self.baseline_value = Some(Summary::of(baseline));
        self.measured(samples)
    }

    /// Whether every requirement was met; `None` if there is none or one could not be judged.
    pub(crate) fn is_met(&self) -> Option<bool> {
        let verdicts = self.requirements.iter().map(|requirement| requirement.met);
        verdicts.reduce(|all, one| Some(all? && one?))?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_is_met_only_if_all_its_requirements_are() {
        let row = Row::new("row", "", Medium::Memory, Unit::PacketsPerSecond)
            .require(Bound::AtLeast(10.0))
            .require(Bound::RatioAtLeast(0.5));
        let judge = |ours, base| row.clone().compared(&[ours], &[base]).is_met();
        assert_eq!(judge(10.0, 20.0), Some(true));
        assert_eq!(judge(10.0, 21.0), Some(false));
        assert_eq!(judge(9.0, 9.0), Some(false));
        assert_eq!(judge(10.0, 0.0), None);
        assert_eq!(row.not_measured("needs root").is_met(), None);
    }
}
