//! `mbms tune`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use mbms_dataplane::Config;
use mbms_ops::tune::sweep::{self, Outcome, Row, Sweep};
use mbms_ops::tune::{Attempt, Finding, Tuner};

use super::terminal;
use crate::config;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The interfaces [default: those of --config; without it all physical ones are inspected, and
    /// none is changed]
    #[arg(value_name = "INTERFACE")]
    interfaces: Vec<String>,
    /// The configuration file, for its interfaces, workers and ring size
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Make the advised changes to the interfaces; they last until the host restarts
    #[arg(long, group = "action")]
    apply: bool,
    /// Undo what --apply did
    #[arg(long, group = "action")]
    revert: bool,
    /// Measure batch and ring sizes on a private network, and print the best as configuration
    #[arg(long, group = "action", conflicts_with = "interfaces")]
    sweep: bool,
    /// The length of each of the sweep's 24 runs, 60 at most
    #[arg(long, value_name = "N", default_value = "1", value_parser = seconds, requires = "sweep")]
    seconds: Duration,
    /// Where --apply keeps the old values
    #[arg(long, value_name = "FILE", default_value = "/run/mbms-tune.json")]
    journal: PathBuf,
    /// Where the host's sys and proc are mounted, as in a container
    #[arg(long, value_name = "DIR", default_value = "/")]
    root: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let is_in_range = |length: &Duration| (10..=60_000).contains(&length.as_millis());
    (Some(terminal::seconds(text)?).filter(is_in_range)).ok_or("must be 0.01 to 60")
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let file = args.config.as_deref().map(config::load).transpose()?;
    let config = file.map(|file| file.dataplane).unwrap_or_default();
    if args.sweep {
        return run_sweep(&config, args.seconds, args.json);
    }
    let mut named = args.interfaces;
    if named.is_empty() {
        named.clone_from(&config.xdp.interfaces);
    }
    let tuner = Tuner::new(args.root, config);
    if args.revert {
        return report(
            &tuner.revert(&named, &args.journal)?,
            args.json,
            "nothing to undo",
        );
    }
    if args.apply {
        if named.is_empty() {
            terminal::refuse_usage(
                "--apply changes only the interfaces that you name, or that --config lists",
            );
        }
        return report(
            &tuner.apply(&named, &args.journal)?,
            args.json,
            "nothing to change",
        );
    }
    if named.is_empty() {
        named = tuner.physical_interfaces();
    }
    terminal::print(&tuner.inspect(&named)?, args.json, |findings| {
        advice(findings)
    })
}

fn advice(findings: &[Finding]) -> String {
    let mut lines = Vec::new();
    for group in findings.chunk_by(|one, other| one.interface == other.interface) {
        lines.push(group[0].interface.clone().unwrap_or("host".into()));
        for finding in group {
            let mark = if finding.advice.is_some() { "!" } else { " " };
            lines.push(format!("{mark} {:<13} {}", finding.topic, finding.found));
            let advice = finding
                .advice
                .iter()
                .map(|words| format!("advice: {words}"));
            let commands = finding.changes.iter().map(|change| format!("$ {change}"));
            lines.extend(
                advice
                    .chain(commands)
                    .map(|words| format!("{:16}{words}", "")),
            );
        }
        lines.push(String::new());
    }
    if findings.iter().any(|finding| !finding.changes.is_empty()) {
        lines.push(
            "Nothing was changed. --apply runs the commands marked $, and --revert undoes them."
                .into(),
        );
    }
    lines.join("\n")
}

fn report(attempts: &[Attempt], json: bool, if_none: &str) -> anyhow::Result<()> {
    let line = |attempt: &Attempt| match &attempt.error {
        None => format!("done    {}\n", attempt.change),
        Some(error) => format!("failed  {}: {error}\n", attempt.change),
    };
    terminal::print(&attempts, json, |attempts| match attempts {
        [] => if_none.into(),
        _ => attempts.iter().map(line).collect(),
    })?;
    let failed = attempts.iter().filter(|it| it.error.is_some()).count();
    anyhow::ensure!(failed == 0, "{failed} of {} changes failed", attempts.len());
    Ok(())
}

fn run_sweep(config: &Config, duration: Duration, json: bool) -> anyhow::Result<()> {
    let program = std::env::current_exe().context("cannot find this program's own file")?;
    let stop = &terminal::stop_flag()?;
    let bar = terminal::progress_bar(Some(sweep::RUNS as u64), "{bar:40} run {pos} of {len}")?;
    let outcome = Sweep {
        program,
        config,
        duration,
        stop,
    }
    .run(|| bar.inc(1));
    drop(bar);
    terminal::print(&outcome?, json, as_config)
}

/// TOML, with the figures as comments.
fn as_config(Outcome { io, rows, best }: &Outcome) -> String {
    let row = |row: &Row| {
        [
            row.batch.to_string(),
            row.ring_size.to_string(),
            format!("{:.0}", row.packets_per_second),
            format!("{:.2}%", 100.0 * row.lost_share),
            format!("{:.0} ns", row.nanoseconds_per_packet),
        ]
    };
    let table = terminal::table(
        ["BATCH", "RING", "PACKETS/S", "LOST", "PER PACKET"],
        rows.iter().map(row),
    );
    let comments: String = table.lines().map(|line| format!("# {line}\n")).collect();
    let (batch, ring_size) = (best.batch, best.ring_size);
    format!(
        "# One worker on {io}, flooded through a virtual link; a NIC may favour other sizes.\n\
         {comments}\n[dataplane]\nbatch = {batch}\nring_size = {ring_size}"
    )
}
