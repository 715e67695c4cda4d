//! What a run found, as a table or as JSON.

mod chart;
mod row;
mod words;

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

pub(crate) use self::row::{Bound, Medium, Row, Unit};
use crate::rohc::Figures;

#[derive(Debug, Serialize)]
pub(crate) struct Report {
    /// The median of each row's ratio; null if it was not measured.
    ratios: BTreeMap<&'static str, Option<f64>>,
    rows: Vec<Row>,
    rohc: Option<Figures>,
}

impl Report {
    pub(crate) fn new(rows: Vec<Row>, rohc: Option<Figures>) -> Self {
        let ratio = |row: &Row| Some((row.ratio_key?, row.ratio.map(|ratio| ratio.median)));
        Self {
            ratios: rows.iter().filter_map(ratio).collect(),
            rows,
            rohc,
        }
    }

    pub(crate) fn chart(&self) -> String {
        chart::draw(&self.rows)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.rohc
            .iter()
            .try_for_each(|rohc| writeln!(f, "{rohc}"))?;
        for (medium, title) in [
            (Medium::Memory, "In memory"),
            (Medium::Kernel, "In the kernel"),
            (Medium::Wire, "On the wire"),
        ] {
            let rows = self.rows.iter().filter(|row| row.medium == medium);
            let mut lines = vec![words::HEADINGS.map(String::from).to_vec()];
            lines.extend(rows.map(|row| words::cells(row).to_vec()));
            if lines.len() > 1 {
                writeln!(f, "{title}\n{}", words::aligned(&lines))?;
            }
        }
        for row in &self.rows {
            for remark in row.not_measured.iter().chain(&row.note) {
                writeln!(f, "{}: {remark}", row.what)?;
            }
        }
        Ok(())
    }
}
