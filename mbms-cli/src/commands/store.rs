//! `mbms store`

use std::io::{self, Read, Write};

use anyhow::{Context, ensure};
use mbms_control::Settings;
use mbms_control::backup::Backup;

use super::terminal::print;
use crate::config;
use crate::process::ServiceArgs;

/// Far more than the state of the most bearers that there can be.
const MAX_BACKUP_LEN: u64 = 1 << 30;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
    /// Report in JSON, as an export always does
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write the state to standard output. The control processes may be running
    Export(ServiceArgs),
    /// Read the state from standard input. No control process may be running
    Import {
        #[command(flatten)]
        service: ServiceArgs,
        /// Overwrite a store that holds TMGIs or bearers
        #[arg(long)]
        replace: bool,
    },
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    match &args.action {
        Action::Export(service) => {
            let backup = Backup::export(&roles(service)?, &service.state.path())?;
            // A backup that is cut short is a failure, even if its reader has gone away.
            let text = serde_json::to_string_pretty(&backup)?;
            writeln!(io::stdout(), "{text}").context("cannot write the backup")
        }
        Action::Import { service, replace } => {
            let (roles, backup) = (roles(service)?, read_backup()?);
            let counts = backup.import(&roles, &service.state.create()?, *replace)?;
            print(&counts, args.json, |counts| {
                let line = |(role, count)| format!("imported {count} records of [{role}]\n");
                counts.iter().map(line).collect()
            })
        }
    }
}

fn roles(service: &ServiceArgs) -> anyhow::Result<Vec<Settings>> {
    let file = config::load(&service.config)?;
    let bmsc = file.control.map(Box::new).map(Settings::Bmsc);
    let gateway = file.gateway.map(Box::new).map(Settings::Gateway);
    let roles: Vec<_> = bmsc.into_iter().chain(gateway).collect();
    let path = service.config.display();
    ensure!(
        !roles.is_empty(),
        "{path} has no [control] or [gateway] section"
    );
    Ok(roles)
}

fn read_backup() -> anyhow::Result<Backup> {
    let mut octets = Vec::new();
    io::stdin()
        .take(MAX_BACKUP_LEN + 1)
        .read_to_end(&mut octets)?;
    let limit = MAX_BACKUP_LEN >> 20;
    ensure!(
        octets.len() as u64 <= MAX_BACKUP_LEN,
        "the backup is larger than {limit} MiB"
    );
    let text = mbms_config::decode(&octets)
        .ok()
        .context("standard input is no text")?;
    serde_json::from_str(&text).context("standard input is no backup of `mbms store export`")
}
