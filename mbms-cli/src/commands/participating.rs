//! `mbms participating`

use std::path::PathBuf;

use anyhow::Context;
use mbms_ops::logging;
use mbms_ops::metrics::Process;
use mbms_participating::{Config, Participating};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::control::{announce, catch_signals};
use crate::config;
use crate::process::{self, ServiceArgs};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    service: ServiceArgs,
}

pub(crate) fn run(Args { service }: Args) -> anyhow::Result<()> {
    let file = config::load_with(&service.config, |file| {
        file.participating.iter().try_for_each(Config::check_files)
    })?;
    logging::apply(&file.log);
    let settings = (file.participating).with_context(|| {
        format!(
            "{} has no [participating] section",
            service.config.display()
        )
    })?;
    // Each group has a socket.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    let state_dir = service.state.create()?;
    process::block_on(async {
        let stop = catch_signals()?;
        tokio::spawn(reload_log(signal(SignalKind::hangup())?, service.config));
        let participating = Participating::start(settings, &state_dir).await?;
        let (role, monitor) = (Process::Participating, participating.monitor());
        let _endpoint = process::observe(role, &file.metrics, &state_dir, monitor)?;
        announce("participating", participating.listening());
        participating.run(stop).await;
        Ok(())
    })
}

/// The API's token and certificate follow their files by themselves. All else needs a restart.
async fn reload_log(mut hangups: Signal, path: PathBuf) {
    while hangups.recv().await.is_some() {
        match config::load(&path) {
            Ok(file) => logging::apply(&file.log),
            Err(error) => tracing::error!("keeping the old configuration: {error:#}"),
        }
    }
}
