//! Benchmarks. Each row runs beside its baseline, and its output is checked.

mod audit;
mod claims;
mod classifier;
mod control;
mod conversations;
mod host;
mod memory;
mod net;
mod report;
mod rohc;
mod stats;
mod traffic;
mod wire;

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};

use crate::memory::InMemory;
use crate::report::Report;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Benchmark {
    /// Compressing with profile 0x0001, beside the librohc that LIBROHC names
    Compress,
    /// Decompressing, likewise
    Decompress,
    /// ROHC's header sizes, restoration under loss, and late entry
    RohcFigures,
    /// The worker pipeline in memory with 1,000 flows, beside a loop that only touches frames
    Pipeline,
    /// The same with 10,000 bearers of one stream
    #[value(name = "streams-10k")]
    Streams10k,
    /// The same with 10,000 bearers of eight streams
    #[value(name = "streams-80k")]
    Streams80k,
    /// The same on two workers
    TwoWorkers,
    /// The same with the vector code off
    Portable,
    /// The pipeline of the participating function: RTP in, MB2-U out
    Participating,
    /// Nanoseconds in each stage of the pipeline
    Stages,
    /// The timers of 1,000 conversations in the participating function
    Conversations,
    /// The XDP classifier with 10,000 flows, beside a program that only drops
    Classifier,
    /// Rate without loss and latency over veth, beside forwarders that do no processing
    Wire,
    /// The CPU time of a few idle bearers
    Idle,
    /// The closing PDUs and the memory of 10,000 bearers
    Scale,
    /// The gap in the media after kill -9
    Restart,
    /// Flows coming and going, with malformed input
    Soak,
    /// Durable activations over MB2-C beside fsync, and a restart with 10,000 bearers
    Activations,
    /// The takeover by a standby control process, and by the partner of a data plane
    Takeover,
}

/// Measures mbms beside baselines. Wrong output fails the run; a missed requirement is reported.
#[derive(Debug, Parser)]
struct Arguments {
    /// The rows to run [default: all]
    #[arg(value_name = "ROW")]
    rows: Vec<Benchmark>,
    /// Fewer and shorter rounds; `conversations` and `takeover` run only if they are named
    #[arg(long)]
    quick: bool,
    /// How many rounds each in-memory row takes [default: 31, or 7 with --quick]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// Also draw the figures as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<std::path::PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// How long the soak lasts [default: 600 if it is named, else 30; 4 with --quick]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    soak_seconds: Option<u32>,
    #[command(flatten)]
    outside: Option<wire::Outside>,
}

impl Arguments {
    fn includes(&self, benchmark: Benchmark) -> bool {
        let waits_for_timers = matches!(benchmark, Benchmark::Conversations | Benchmark::Takeover);
        match self.rows[..] {
            [] => !(self.quick && waits_for_timers),
            _ => self.rows.contains(&benchmark),
        }
    }

    fn soak(&self) -> Duration {
        let default = match (self.quick, self.rows.is_empty()) {
            (true, _) => 4,
            (false, true) => 30,
            (false, false) => 600,
        };
        Duration::from_secs(self.soak_seconds.unwrap_or(default).into())
    }
}

fn run(arguments: &Arguments) -> Result<()> {
    let rounds = arguments
        .rounds
        .unwrap_or(if arguments.quick { 7 } else { 31 });
    let mut memory = InMemory::new(rounds.into());
    let (mut rows, mut rohc) = (Vec::new(), None);
    for benchmark in Benchmark::value_variants() {
        if !arguments.includes(*benchmark) {
            continue;
        }
        let measured = match benchmark {
            Benchmark::Compress => rohc::compress(rounds.into()).map(|row| vec![row]),
            Benchmark::Decompress => rohc::decompress(rounds.into()).map(|row| vec![row]),
            Benchmark::RohcFigures => {
                rohc = Some(rohc::Figures::measure(if arguments.quick {
                    20
                } else {
                    1000
                })?);
                continue;
            }
            Benchmark::Pipeline => memory.pipeline().map(|row| vec![row]),
            Benchmark::Streams10k => memory.streams_10k().map(|row| vec![row]),
            Benchmark::Streams80k => memory.streams_80k().map(|row| vec![row]),
            Benchmark::TwoWorkers => memory.two_workers().map(|row| vec![row]),
            Benchmark::Portable => memory.portable().map(|row| vec![row]),
            Benchmark::Participating => memory.participating().map(|row| vec![row]),
            Benchmark::Stages => memory.stages(),
            Benchmark::Conversations => conversations::rows(arguments.quick),
            Benchmark::Classifier => classifier::rows(rounds.into()),
            Benchmark::Wire => wire::rows(arguments.quick, arguments.outside.as_ref()),
            Benchmark::Idle => claims::idle(arguments.quick),
            Benchmark::Scale => claims::scale(arguments.quick),
            Benchmark::Restart => claims::restart(arguments.quick),
            Benchmark::Activations => control::activations(arguments.quick),
            Benchmark::Takeover => control::takeover(arguments.quick),
            Benchmark::Soak => claims::soak(arguments.soak()),
        };
        rows.extend(measured.with_context(|| format!("{benchmark:?}"))?);
    }
    let report = Report::new(rows, rohc);
    let text = match arguments.json {
        true => serde_json::to_string_pretty(&report)? + "\n",
        false => report.to_string(),
    };
    // A reader that has gone away is no failure.
    let _ = std::io::stdout().write_all(text.as_bytes());
    if let Some(path) = &arguments.chart {
        std::fs::write(path, report.chart())
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
