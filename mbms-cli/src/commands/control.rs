//! `mbms control`

use std::net::SocketAddr;

use anyhow::Context;
use mbms_control::Bmsc;
use mbms_control::config::BmscConfig;
use tokio::signal::unix::{SignalKind, signal};

use crate::config;
use crate::process::{self, ServiceArgs};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    service: ServiceArgs,
}

pub(crate) fn run(Args { service }: Args) -> anyhow::Result<()> {
    let file = config::load_with(&service.config, |file| {
        file.control.iter().try_for_each(BmscConfig::check_files)
    })?;
    crate::logging::apply(&file.log);
    let settings = file
        .control
        .with_context(|| format!("{} has no [control] section", service.config.display()))?;
    let state_dir = service.state.create()?;
    process::block_on(async {
        let stop = catch_signals()?;
        let bmsc = Bmsc::start(settings, &state_dir)?;
        announce("control", bmsc.listening());
        bmsc.run(stop).await;
        Ok(())
    })
}

/// The future ends when the process is told to stop.
pub(super) fn catch_signals() -> anyhow::Result<impl Future<Output = ()>> {
    // A limit on file size must fail the write as a full disk does, not end the process.
    drop(signal(SignalKind::from_raw(
        nix::sys::signal::Signal::SIGXFSZ as i32,
    ))?);
    process::termination()
}

pub(super) fn announce(role: &str, listening: &[SocketAddr]) {
    let addresses: Vec<_> = listening.iter().map(SocketAddr::to_string).collect();
    tracing::info!("{role} is ready listen={}", addresses.join(","));
}
