//! `mbms control`, and what `mbms gateway` shares with it.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::Context;
use mbms_control::config::BmscConfig;
use mbms_control::{Control, Reloader, Settings};
use mbms_ops::logging;
use mbms_ops::metrics::{self, Process};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Notify;

use crate::config::{self, File};
use crate::process::{self, ServiceArgs};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    service: ServiceArgs,
}

pub(crate) fn run(Args { service }: Args) -> anyhow::Result<()> {
    serve(Process::Control, &service, |path| {
        let mut file = config::load_with(path, |file| {
            file.control.iter().try_for_each(BmscConfig::check_files)
        })?;
        let section = file.control.take().map(Box::new);
        Ok((section.map(Settings::Bmsc), file))
    })
}

/// Gives a role's section, if the file has it, and the rest of the file.
type Read = fn(&Path) -> anyhow::Result<(Option<Settings>, File)>;

fn load(role: &str, path: &Path, read: Read) -> anyhow::Result<(Settings, File)> {
    let (settings, file) = read(path)?;
    let missing = || format!("{} has no [{role}] section", path.display());
    Ok((settings.with_context(missing)?, file))
}

pub(super) fn serve(process: Process, service: &ServiceArgs, read: Read) -> anyhow::Result<()> {
    let role = process.name();
    let (settings, file) = load(role, &service.config, read)?;
    logging::apply(&file.log);
    let state_dir = service.state.create()?;
    process::block_on(async {
        let (stop, hangups) = (catch_signals()?, signal(SignalKind::hangup())?);
        let control = Control::new(settings, &state_dir);
        let reloads = reload(hangups, control.reloader(), || {
            load(role, &service.config, read)
        });
        let (started, snapshot) = (Notify::new(), control.snapshot());
        let ready = |listening: Option<&[SocketAddr]>| {
            started.notify_one();
            match listening {
                Some(listening) => announce(role, listening),
                None => tracing::info!("{role} is ready, and stands by"),
            }
        };
        let observed = async {
            started.notified().await;
            let source = metrics::Control { process, snapshot };
            let _endpoint = process::observe(process, &file.metrics, &state_dir, source)?;
            std::future::pending().await
        };
        tokio::select! {
            ended = control.run(stop, ready) => Ok(ended?),
            failure = observed => failure,
            () = reloads => Ok(()),
        }
    })
}

async fn reload(
    mut hangups: Signal,
    reloader: Reloader,
    load: impl Fn() -> anyhow::Result<(Settings, File)>,
) {
    while hangups.recv().await.is_some() {
        let apply = async {
            let (settings, file) = load()?;
            reloader.reload(settings).await?;
            logging::apply(&file.log);
            anyhow::Ok(())
        };
        match apply.await {
            Ok(()) => tracing::info!("reloaded the configuration"),
            Err(error) => tracing::error!("keeping the old configuration: {error:#}"),
        }
    }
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
