//! `mbms metrics`

use mbms_ops::metrics::{self, Process};

use super::terminal;
use crate::process::StateDir;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    state: StateDir,
    /// Print each process's samples as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let state_dir = args.state.path();
    let reports = metrics::gather(&state_dir, &Process::ALL, metrics::PATIENCE)?;
    anyhow::ensure!(
        !reports.is_empty(),
        "no process is running on {}",
        state_dir.display()
    );
    terminal::print(&reports, args.json, |reports| metrics::render(reports))
}
