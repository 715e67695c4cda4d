//! The `mbms` command: arguments and output only.

#![forbid(unsafe_code)]

mod commands;
mod config;
mod process;
#[cfg(test)]
mod references;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use mbms_ops::logging;

/// A media plane for mission-critical push-to-talk over LTE broadcast.
#[derive(Parser)]
#[command(name = "mbms", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Play voice through the whole chain on a private network, and check every packet
    Demo(commands::demo::Args),
    /// Run the data plane, which carries the media
    Dataplane(commands::dataplane::Args),
    /// Run the BM-SC's control process, which answers MB2-C
    Control(commands::control::Args),
    /// Run the MBMS gateway's control process, which answers SGmb
    Gateway(commands::gateway::Args),
    /// Run the MBMS leg of an MCPTT participating function
    Participating(commands::participating::Args),
    /// Check a configuration file
    Check(commands::check::Args),
    /// Show the data plane's back end, workers and counters, and any other hosts
    Status(commands::status::Args),
    /// List the bearers
    Bearers(commands::bearers::Args),
    /// Watch the workers and the bearers live
    Top(commands::top::Args),
    /// Print the Prometheus metrics of the processes on this host
    Metrics(commands::metrics::Args),
    /// Explain the next packets, or the next drops
    Trace(commands::tap::TraceArgs),
    /// Write one bearer's packets, before and after processing, as pcapng
    Capture(commands::tap::CaptureArgs),
    /// Inspect the host and its interfaces, and advise changes
    Tune(commands::tune::Args),
    /// Work out how many talk groups fit on a bearer, with and without ROHC
    Plan(commands::plan::Args),
    /// Stop placing new bearers on a host
    Drain(commands::drain::Args),
    /// Fail unless the data plane runs and has its flows: the check for keepalived
    Health(commands::health::Args),
    /// Back the state up, or move it between SQLite and etcd
    Store(commands::store::Args),
    /// Act as an application server towards a BM-SC
    Mb2c(commands::mb2c::Args),
    /// Check SYNC as an eNB would, and decompress as a client would
    Receive(commands::receive::Args),
    /// Compress or decompress a capture
    Rohc(commands::rohc::Args),
    /// Print a shell's completion script
    Completions(commands::help::Completions),
    /// Write the manual pages, for the package
    #[command(hide = true)]
    ManualPages(commands::help::ManualPages),
}

fn main() -> ExitCode {
    let command = Cli::parse().command;
    logging::init();
    let result = match command {
        Command::Demo(args) => commands::demo::run(args),
        Command::Dataplane(args) => commands::dataplane::run(args),
        Command::Control(args) => commands::control::run(args),
        Command::Gateway(args) => commands::gateway::run(args),
        Command::Participating(args) => commands::participating::run(args),
        Command::Check(args) => commands::check::run(args),
        Command::Status(args) => commands::status::run(args),
        Command::Bearers(args) => commands::bearers::run(args),
        Command::Top(args) => commands::top::run(args),
        Command::Metrics(args) => commands::metrics::run(args),
        Command::Trace(args) => commands::tap::trace(args),
        Command::Capture(args) => commands::tap::capture(args),
        Command::Tune(args) => commands::tune::run(args),
        Command::Plan(args) => commands::plan::run(args),
        Command::Completions(args) => args.run(),
        Command::ManualPages(args) => args.run(),
        Command::Drain(args) => commands::drain::run(args),
        Command::Health(args) => commands::health::run(args),
        Command::Store(args) => commands::store::run(args),
        Command::Mb2c(args) => commands::mb2c::run(args),
        Command::Receive(args) => commands::receive::run(args),
        Command::Rohc(args) => commands::rohc::run(args),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
