//! `mbms demo`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use mbms_lab::demo::{self, Io, Options, Progress, Summary};

use super::terminal;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Which node compresses
    #[arg(long, default_value = "bmsc")]
    role: Role,
    /// The data planes' back end [default: xdp for root, else socket]
    #[arg(long)]
    io: Option<IoName>,
    /// How long the voice plays, 600 at most
    #[arg(long, value_name = "N", default_value = "5", value_parser = duration)]
    seconds: Duration,
    /// Save a capture of each interface, the configurations and the logs in this folder
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Role {
    Bmsc,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum IoName {
    Xdp,
    Socket,
}

fn duration(text: &str) -> Result<Duration, String> {
    match terminal::seconds(text)? {
        duration if !duration.is_zero() && duration <= demo::LONGEST => Ok(duration),
        _ => Err(format!(
            "must be above 0 and at most {}",
            demo::LONGEST.as_secs()
        )),
    }
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let Role::Bmsc = args.role;
    let options = Options {
        program: std::env::current_exe().context("cannot find this program's own file")?,
        io: args.io.map(|name| match name {
            IoName::Xdp => Io::Xdp,
            IoName::Socket => Io::Socket,
        }),
        duration: args.seconds,
        keep: args.keep,
    };
    let stop = terminal::stop_flag()?;
    let bar = terminal::progress_bar(Some(args.seconds.as_millis() as u64), "{bar:40} {msg}")?;
    let summary = demo::run(&options, &stop, |progress| match progress {
        Progress::Step(words) => terminal::remark(words),
        Progress::Played { elapsed, packets } => {
            if packets == 0 {
                terminal::remark(format_args!(
                    "Playing push-to-talk voice for {:?}",
                    args.seconds
                ));
            }
            bar.set_message(format!("{packets} packets"));
            bar.set_position(elapsed.as_millis() as u64);
        }
    });
    drop(bar);
    let summary = summary?;
    if let Some(folder) = &options.keep {
        terminal::remark(format_args!(
            "Kept captures and logs in {}",
            folder.display()
        ));
    }
    terminal::print(&summary, args.json, |it: &Summary| format!("\n{it}"))?;
    summary.verdict()
}
