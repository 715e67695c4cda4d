//! `mbms check`

use std::path::PathBuf;

use serde::Serialize;

use super::terminal::print;
use crate::config;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Print the verdict as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Verdict {
    valid: bool,
    /// The commands that can run with the file.
    processes: Vec<&'static str>,
    error: Option<String>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let loaded = config::load_with(&args.config, |file| {
        file.control
            .iter()
            .try_for_each(|section| section.check_files())?;
        (file.participating.iter()).try_for_each(|section| section.check_files())?;
        file.gateway
            .iter()
            .try_for_each(|section| section.check_files())
    });
    let loaded = loaded.and_then(|file| {
        let api = file.dataplane.api.as_ref();
        match api.and_then(|api| api.tls.load().err()) {
            Some((key, error)) => anyhow::bail!(
                "{}: dataplane.api.tls.{key}: cannot be used: {error}",
                args.config.display()
            ),
            None => Ok(file),
        }
    });
    let processes = loaded.iter().flat_map(|file| {
        [
            Some("dataplane"),
            file.control.as_ref().map(|_| "control"),
            file.gateway.as_ref().map(|_| "gateway"),
            file.participating.as_ref().map(|_| "participating"),
        ]
    });
    let verdict = Verdict {
        valid: loaded.is_ok(),
        processes: processes.flatten().collect(),
        error: loaded.as_ref().err().map(|error| format!("{error:#}")),
    };
    if verdict.valid || args.json {
        print(&verdict, args.json, |verdict| {
            format!(
                "{} is valid for: {}",
                args.config.display(),
                verdict.processes.join(", ")
            )
        })?;
    }
    loaded.map(drop)
}
