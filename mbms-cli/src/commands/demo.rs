//! `mbms demo`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use mbms_lab::demo::{self, Io, Options, Progress, Summary};

use super::terminal;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Which node to show. The participating function plays twice: with ROHC of its own, and
    /// with the BM-SC's
    #[arg(long, default_value = "bmsc")]
    role: Role,
    /// The data planes' back end [default: xdp for root, else socket]
    #[arg(long)]
    io: Option<IoName>,
    /// How long the voice plays, 600 at most. For the participating function it is at least 4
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
    Participating,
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
    let role = match args.role {
        Role::Bmsc => demo::Role::Bmsc,
        Role::Participating => demo::Role::Participating,
    };
    let duration = args.seconds.max(role.shortest());
    let options = Options {
        program: std::env::current_exe().context("cannot find this program's own file")?,
        role,
        io: args.io.map(|name| match name {
            IoName::Xdp => Io::Xdp,
            IoName::Socket => Io::Socket,
        }),
        duration,
        keep: args.keep,
    };
    let stop = terminal::stop_flag()?;
    let bar = terminal::progress_bar(Some(duration.as_millis() as u64), "{bar:40} {msg}")?;
    let summary = demo::run(&options, &stop, |progress| match progress {
        Progress::Step(words) => terminal::remark(words),
        Progress::Played { elapsed, packets } => {
            if packets == 0 {
                terminal::remark(format_args!("Playing push-to-talk voice for {duration:?}"));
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
