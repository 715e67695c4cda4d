//! `mbms drain`

use anyhow::{anyhow, ensure};
use mbms_control::admin::Admin;
use serde::Serialize;

use super::terminal::print;
use crate::process::{self, StateDir};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The host's name in the configuration
    host: String,
    /// Place new bearers on it again
    #[arg(long)]
    undo: bool,
    #[command(flatten)]
    state: StateDir,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Outcome<'a> {
    host: &'a str,
    draining: bool,
    bearers: usize,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (state_dir, host, draining) = (args.state.path(), &*args.host, !args.undo);
    let processes = Admin::all(&state_dir);
    ensure!(
        !processes.is_empty(),
        "no control process with several hosts has run on {}",
        state_dir.display()
    );
    let bearers = process::block_on(async {
        // A BM-SC and a gateway may share the directory, and either or both may have the host.
        let (mut bearers, mut errors) = (None, Vec::new());
        for process in &processes {
            match process.drain(host, draining).await {
                Ok(Some(count)) => *bearers.get_or_insert(0) += count,
                Ok(None) => {}
                Err(error) => errors.push(error),
            }
        }
        ensure!(errors.is_empty(), "{}", errors.join("; "));
        bearers.ok_or_else(|| anyhow!("there is no host {host:?}; `mbms status` lists them"))
    })?;
    let outcome = Outcome {
        host,
        draining,
        bearers,
    };
    print(&outcome, args.json, |_| {
        let what = if draining { "no new" } else { "new" };
        format!("{host} takes {what} bearers, and has {bearers}")
    })
}
