//! The whole worker pipeline on rings in memory.

mod pair;
mod worker;

use anyhow::Result;
use mbms_wire::Simd;

use self::worker::Worker;
use crate::host::{self, on_one_cpu};
use crate::report::{Bound, Medium, Row, Unit};
use crate::stats::interleave;
use crate::traffic::{Shape, Stages};

const THOUSAND_FLOWS: &str = "1,000 flows";

/// The rows, which share the two workers that they are compared with.
pub(crate) struct InMemory {
    rounds: usize,
    touch: Option<Worker>,
    thousand: Option<Worker>,
}

fn row(name: &'static str, what: &str) -> Row {
    Row::new(name, what, Medium::Memory, Unit::PacketsPerSecond)
}

fn whole(shape: Shape) -> Result<Worker> {
    Worker::audited(shape, Stages::ALL, Simd::detect())
}

fn compare(row: Row, rounds: usize, workers: [&mut Worker; 2]) -> Result<Row> {
    let [ours, base] = on_one_cpu(|| interleave(rounds, |which| workers[which].round()))?;
    let mix = workers[0].mix();
    Ok(row.compared(&ours, &base).note(format!(
        "mean header {:.2} octets; {:.2} closing PDUs for each packet",
        mix.header_octets, mix.closings_per_packet
    )))
}

impl InMemory {
    pub(crate) fn new(rounds: usize) -> Self {
        Self {
            rounds,
            touch: None,
            thousand: None,
        }
    }

    /// The touch loop and the pipeline, with 1,000 flows.
    fn baselines(&mut self) -> Result<(&mut Worker, &mut Worker)> {
        let touch = self.touch.take().map_or_else(Worker::touching, Ok)?;
        let thousand = (self.thousand.take()).map_or_else(|| whole(Shape::THOUSAND_FLOWS), Ok)?;
        Ok((self.touch.insert(touch), self.thousand.insert(thousand)))
    }

    fn beside_thousand(&mut self, row: Row, mut worker: Worker) -> Result<Row> {
        compare(row, self.rounds, [&mut worker, self.baselines()?.1])
    }

    pub(crate) fn pipeline(&mut self) -> Result<Row> {
        let row = row("pipeline", "Pipeline, 1,000 voice flows")
            .beside("touch loop", "pipeline_vs_touch")
            .require(Bound::RatioAtLeast(0.2))
            .require(Bound::AtLeast(12e6));
        let rounds = self.rounds;
        let (touch, thousand) = self.baselines()?;
        compare(row, rounds, [thousand, touch])
    }

    pub(crate) fn streams_10k(&mut self) -> Result<Row> {
        let row = row("streams-10k", "Pipeline, 10,000 streams")
            .beside(THOUSAND_FLOWS, "streams_10k_vs_1k")
            .require(Bound::RatioAtLeast(0.7));
        self.beside_thousand(row, whole(Shape::new(10_000, 1))?)
    }

    pub(crate) fn streams_80k(&mut self) -> Result<Row> {
        let row = row("streams-80k", "Pipeline, 80,000 streams")
            .beside(THOUSAND_FLOWS, "streams_80k_vs_1k")
            .require(Bound::RatioAtLeast(0.4));
        self.beside_thousand(row, whole(Shape::new(10_000, 8))?)
    }

    pub(crate) fn portable(&mut self) -> Result<Row> {
        let row = row("portable", "Pipeline, vector code off")
            .beside("vector code on", "portable_vs_vector");
        let worker = Worker::audited(Shape::THOUSAND_FLOWS, Stages::ALL, Simd::PORTABLE)?;
        self.beside_thousand(row, worker)
    }

    pub(crate) fn participating(&mut self) -> Result<Row> {
        let row = row("participating", "Pipeline, participating function")
            .beside("BM-SC", "participating_vs_bmsc")
            .require(Bound::RatioAtLeast(0.8));
        let stages = Stages {
            sync: false,
            feed: true,
            ..Stages::ALL
        };
        let worker = Worker::audited(Shape::THOUSAND_FLOWS, stages, Simd::detect())?;
        self.beside_thousand(row, worker)
    }

    pub(crate) fn two_workers(&self) -> Result<Row> {
        /// Its rounds are this much shorter, so that most see no other process on either CPU.
        const SHORTER: usize = 16;
        let row = row("two-workers", "Pipeline, two workers")
            .beside("one worker", "two_workers_vs_one")
            .require(Bound::RatioAtLeast(1.8));
        let Some(cpus) = host::two_cpus() else {
            return Ok(row.not_measured("needs two CPUs"));
        };
        let [two, one] = pair::measure(cpus, self.rounds * SHORTER)?;
        Ok(row.compared(&two, &one))
    }

    /// What each stage adds to the time of a packet, when flows get one more stage at a time.
    pub(crate) fn stages(&mut self) -> Result<Vec<Row>> {
        const STAGES: [(&str, &str); 5] = [
            ("stage-rings", "Stage: rings and fetching the frame"),
            (
                "stage-forward",
                "Stage: parse, find flow, outer headers, count",
            ),
            ("stage-police", "Stage: police"),
            ("stage-rohc", "Stage: ROHC 0x0101"),
            ("stage-sync", "Stage: SYNC, with its closing PDUs"),
        ];
        let with = |police, rohc| {
            let (sync, feed) = (false, false);
            let stages = Stages {
                police,
                sync,
                rohc,
                feed,
            };
            Worker::audited(Shape::THOUSAND_FLOWS, stages, Simd::detect())
        };
        let [bare, policed, compressed] =
            &mut [with(false, false)?, with(true, false)?, with(true, true)?];
        let rounds = self.rounds;
        let (touch, whole) = self.baselines()?;
        let workers = [touch, bare, policed, compressed, whole];
        let nanos: [_; 5] =
            on_one_cpu(|| interleave(rounds, |which| Ok(1e9 / workers[which].round()?)))?;
        let mut before = vec![0.0; rounds];
        let rows = STAGES.into_iter().zip(nanos).map(|((name, what), nanos)| {
            let added: Vec<_> = nanos.iter().zip(&before).map(|(a, b)| a - b).collect();
            before = nanos;
            Row::new(name, what, Medium::Memory, Unit::Nanoseconds).measured(&added)
        });
        Ok(rows.collect())
    }
}
