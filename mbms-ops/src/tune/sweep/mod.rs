//! Finds the best batch and ring size by flooding a real data plane, in a network of its own.

mod trial;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mbms_api::Backend;
use mbms_dataplane::Config;
use serde::Serialize;

use trial::Bench;

const BATCHES: [usize; 4] = [8, 16, 32, 64];
const RINGS: [u32; 4] = [512, 1024, 2048, 8192];
/// Each pair is run this often, in turn with the others, and the median counts.
const ROUNDS: usize = 3;
/// How many runs a sweep has.
pub const RUNS: usize = ROUNDS * (BATCHES.len() + RINGS.len());
/// Losses that differ by less than this share, and times that differ by less than this factor,
/// are alike.
const LOSS_NOISE: f64 = 0.005;
const TIME_NOISE: f64 = 1.05;

/// What to sweep.
pub struct Sweep<'a> {
    /// The `mbms` binary.
    pub program: PathBuf,
    /// The settings to start from.
    pub config: &'a Config,
    /// The length of each run.
    pub duration: Duration,
    /// Ends the sweep early.
    pub stop: &'a AtomicBool,
}

/// The figures of one pair of sizes.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Row {
    /// `dataplane.batch`
    pub batch: usize,
    /// `dataplane.ring_size`
    pub ring_size: u32,
    /// Packets passed on.
    pub packets_per_second: f64,
    /// The share of the packets offered that were not.
    pub lost_share: f64,
    /// The worker's time for each packet.
    pub nanoseconds_per_packet: f64,
}

/// A sweep's result.
#[derive(Debug, Serialize)]
pub struct Outcome {
    /// The back end that was measured.
    pub io: Backend,
    /// Each batch size, and then each ring size with the best of those.
    pub rows: Vec<Row>,
    /// The best.
    pub best: Row,
}

impl Sweep<'_> {
    /// Calls `ran` after each run.
    pub fn run(&self, mut ran: impl FnMut()) -> anyhow::Result<Outcome> {
        let mut bench = Bench::new(self)?;
        let mut compare = |pairs: &[(usize, u32)]| {
            let mut runs = vec![Vec::new(); pairs.len()];
            for _ in 0..ROUNDS {
                for (runs, &(batch, ring_size)) in runs.iter_mut().zip(pairs) {
                    anyhow::ensure!(!self.stop.load(Ordering::Relaxed), "interrupted");
                    runs.push(bench.run(batch, ring_size)?);
                    ran();
                }
            }
            Ok(Vec::from_iter(runs.iter().map(|runs| median(runs))))
        };
        let mut rows = compare(&BATCHES.map(|batch| (batch, self.config.ring_size)))?;
        let batch = best(&rows, |row| row.batch == self.config.batch).batch;
        let rings = compare(&RINGS.map(|ring_size| (batch, ring_size)))?;
        let best = best(&rings, |row| row.ring_size == self.config.ring_size);
        rows.extend(rings);
        Ok(Outcome {
            io: bench.io,
            rows,
            best,
        })
    }
}

fn median(runs: &[Row]) -> Row {
    let middle = |figure: fn(&Row) -> f64| {
        let mut figures = Vec::from_iter(runs.iter().map(figure));
        figures.sort_by(f64::total_cmp);
        figures[figures.len() / 2]
    };
    Row {
        packets_per_second: middle(|row| row.packets_per_second),
        lost_share: middle(|row| row.lost_share),
        nanoseconds_per_packet: middle(|row| row.nanoseconds_per_packet),
        ..runs[0]
    }
}

/// The least loss, and then the least time. Noise is no reason to leave the present setting.
fn best(rows: &[Row], is_present: impl Fn(&Row) -> bool) -> Row {
    let least_loss = rows.iter().map(|row| row.lost_share).fold(1.0, f64::min);
    let mut rows = Vec::from_iter(
        rows.iter()
            .filter(|row| row.lost_share <= least_loss + LOSS_NOISE),
    );
    rows.sort_by(|one, other| {
        (one.nanoseconds_per_packet).total_cmp(&other.nanoseconds_per_packet)
    });
    let limit = rows[0].nanoseconds_per_packet * TIME_NOISE;
    **(rows
        .iter()
        .find(|row| is_present(row) && row.nanoseconds_per_packet <= limit))
    .unwrap_or(&rows[0])
}

#[test]
fn loss_counts_before_time_and_noise_changes_nothing() {
    let figures = [
        (8, 0.2, 100.0),
        (16, 0.001, 300.0),
        (32, 0.0, 310.0),
        (64, 0.0, 400.0),
    ];
    let rows = figures.map(|(batch, lost_share, nanoseconds_per_packet)| Row {
        batch,
        ring_size: 2048,
        packets_per_second: 1.0,
        lost_share,
        nanoseconds_per_packet,
    });
    let chosen = BATCHES.map(|present| best(&rows, |row| row.batch == present).batch);
    assert_eq!(chosen, [16, 16, 32, 16]);
}
