//! Rows as text.

use super::{Bound, Row, Unit};
use crate::stats::Summary;

/// With three significant digits, unless it is whole or has more before the point.
pub(super) fn number(value: f64) -> String {
    let decimals = match value.abs() {
        size if size.fract() == 0.0 || size >= 100.0 => 0,
        10.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    let text = format!("{value:.decimals$}");
    match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.').into(),
        false => text,
    }
}

pub(super) fn quantity(value: f64, unit: Unit) -> String {
    let (scale, symbol) = match unit {
        Unit::PacketsPerSecond => (1e-6, " Mpps"),
        Unit::PerSecond => (1.0, "/s"),
        Unit::Nanoseconds if value >= 1e6 => (1e-6, " ms"),
        Unit::Nanoseconds if value >= 1e3 => (1e-3, " µs"),
        Unit::Nanoseconds => (1.0, " ns"),
        Unit::Percent => (1.0, "%"),
        Unit::Mebibytes => (1.0, " MiB"),
    };
    number(value * scale) + symbol
}

fn with_spread(text: String, summary: Summary) -> String {
    match summary.rounds {
        1 => text,
        _ => format!("{text} ±{:.0}%", 100.0 * summary.spread()),
    }
}

pub(super) const HEADINGS: [&str; 6] = ["Row", "Median", "Baseline", "Ratio", "Required", "Met"];

/// One cell under each of the [`HEADINGS`].
pub(super) fn cells(row: &Row) -> [String; 6] {
    let figure = |summary: Summary| with_spread(quantity(summary.median, row.unit), summary);
    let baseline = match (row.baseline, row.baseline_value) {
        (Some(name), Some(value)) => format!("{name}: {}", figure(value)),
        (name, _) => name.unwrap_or_default().into(),
    };
    let required = row.requirements.iter().map(|one| match one.bound {
        Bound::AtLeast(limit) => format!("≥ {}", quantity(limit, row.unit)),
        Bound::RatioAtLeast(limit) => format!("≥ {}×", number(limit)),
        Bound::AtMost(limit) => format!("≤ {}", quantity(limit, row.unit)),
        Bound::RatioAtMost(limit) => format!("≤ {}×", number(limit)),
    });
    let ratio = |ratio: Summary| with_spread(number(ratio.median) + "×", ratio);
    [
        row.what.clone(),
        row.value.map_or("not measured".into(), figure),
        baseline,
        row.ratio.map(ratio).unwrap_or_default(),
        required.collect::<Vec<_>>().join(", "),
        (row.is_met())
            .map_or("", |met| if met { "yes" } else { "NO" })
            .into(),
    ]
}

/// Columns lined up with spaces.
pub(super) fn aligned(lines: &[Vec<String>]) -> String {
    let width = |column: usize| {
        let widths = lines.iter().map(|line| line[column].chars().count());
        widths.max().unwrap_or(0)
    };
    let mut text = String::new();
    for line in lines {
        let padded = line.iter().enumerate();
        let padded = padded.map(|(column, cell)| format!("{cell:0$}  ", width(column)));
        text += padded.collect::<String>().trim_end();
        text += "\n";
    }
    text
}
