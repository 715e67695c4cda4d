//! What the long-running commands share: options, logging and signals.

use std::io::IsTerminal;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

/// The options of a long-running process.
#[derive(clap::Args)]
pub(crate) struct ServiceArgs {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    pub(crate) config: PathBuf,
    #[command(flatten)]
    pub(crate) state: StateDir,
}

#[derive(clap::Args)]
pub(crate) struct StateDir {
    /// The directory of the database and the sockets [default: /var/lib/mbms for root, else
    /// ~/.local/state/mbms]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl StateDir {
    pub(crate) fn path(&self) -> PathBuf {
        let for_user = || {
            let home = std::env::home_dir().filter(|_| !nix::unistd::geteuid().is_root())?;
            Some(home.join(".local/state/mbms"))
        };
        self.state_dir
            .clone()
            .or_else(for_user)
            .unwrap_or_else(|| Path::new("/var/lib/mbms").into())
    }

    /// The directory, made if it is missing, and then closed to other users.
    pub(crate) fn create(&self) -> anyhow::Result<PathBuf> {
        let path = self.path();
        std::fs::DirBuilder::new()
            .recursive(true)
            .mode(0o750)
            .create(&path)
            .with_context(|| format!("cannot make the state directory {}", path.display()))?;
        Ok(path)
    }
}

/// Logs go to standard error, filtered by `MBMS_LOG`.
pub(crate) fn init_logging() {
    let filter = EnvFilter::try_from_env("MBMS_LOG")
        .unwrap_or_else(|_| EnvFilter::new("info,netlink_packet_route=error,netlink_proto=error"));
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .init();
}

/// Runs `work` on a single-threaded runtime.
pub(crate) fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let result = runtime.block_on(work);
    // A blocking task that is stuck must not keep a failed process alive.
    runtime.shutdown_timeout(std::time::Duration::from_millis(500));
    result
}

/// Catches SIGTERM and SIGINT from now on; the future ends when one arrives. Needs a runtime.
pub(crate) fn termination() -> anyhow::Result<impl Future<Output = ()> + Send + 'static> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
