//! The ROHC library alone: how fast it is beside librohc, and how well it compresses.

mod channel;
mod figures;
#[path = "../../../mbms-rohc/tests/rohc/support/librohc.rs"]
mod librohc;
mod speed;
mod workload;

use anyhow::{Context, Result};

pub(crate) use self::figures::Figures;
use self::librohc::Librohc;
use self::speed::{Checked, Direction, Ours};
use self::workload::Workload;
use crate::host::on_one_cpu;
use crate::report::{Bound, Medium, Row, Unit};
use crate::stats::interleave;

fn row(name: &'static str, what: &str, ratio_key: &'static str, required: f64) -> Row {
    Row::new(name, what, Medium::Memory, Unit::PacketsPerSecond)
        .beside("librohc", ratio_key)
        .require(Bound::RatioAtLeast(required))
}

fn compare(row: Row, rounds: usize, direction: Direction) -> Result<Row> {
    let Some(librohc) = Librohc::from_env().context("cannot load what LIBROHC names")? else {
        return Ok(row.not_measured("LIBROHC does not name librohc's shared object"));
    };
    let workload = Workload::new();
    let ours = Checked::new(Ours, &workload)?;
    let theirs = Checked::new(librohc, &workload).context("librohc")?;
    let round = |which| match which {
        0 => ours.round(direction),
        _ => theirs.round(direction),
    };
    let [ours, theirs] = on_one_cpu(|| interleave(rounds, round))?;
    Ok(row.compared(&ours, &theirs))
}

pub(crate) fn compress(rounds: usize) -> Result<Row> {
    let row = row(
        "compress",
        "Compress 0x0001, 1,000 flows",
        "compress_vs_librohc",
        15.0,
    );
    compare(row, rounds, Direction::Compress)
}

pub(crate) fn decompress(rounds: usize) -> Result<Row> {
    let row = row(
        "decompress",
        "Decompress 0x0001, 1,000 flows",
        "decompress_vs_librohc",
        8.0,
    );
    compare(row, rounds, Direction::Decompress)
}
