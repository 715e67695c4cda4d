//! What the long-running commands share: options, metrics and signals.

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use mbms_ops::metrics::{self, Endpoint, Process, Source};
use mbms_ops::{logging, systemd};
use tokio::signal::unix::{SignalKind, signal};

const SYSTEM_STATE_DIR: &str = "/var/lib/mbms";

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
    /// The directory to look into. A user who has none of their own sees the system's.
    pub(crate) fn path(&self) -> PathBuf {
        let (own, system) = (self.own(), Path::new(SYSTEM_STATE_DIR));
        match self.state_dir.is_none() && !own.exists() && system.exists() {
            true => system.into(),
            false => own,
        }
    }

    /// The client of the data plane that runs there.
    pub(crate) fn dataplane(&self) -> mbms_api::Client {
        mbms_api::Client::new(self.path().join(mbms_api::SOCKET_NAME))
    }

    fn own(&self) -> PathBuf {
        let for_user = || {
            let home = std::env::home_dir().filter(|_| !nix::unistd::geteuid().is_root())?;
            // The package's user has the system's directory for a home.
            (home != Path::new(SYSTEM_STATE_DIR)).then(|| home.join(".local/state/mbms"))
        };
        (self.state_dir.clone().or_else(for_user)).unwrap_or_else(|| SYSTEM_STATE_DIR.into())
    }

    /// The directory, made if it is missing, and then closed to other users.
    pub(crate) fn create(&self) -> anyhow::Result<PathBuf> {
        let path = self.own();
        std::fs::DirBuilder::new()
            .recursive(true)
            .mode(0o750)
            .create(&path)
            .with_context(|| format!("cannot make the state directory {}", path.display()))?;
        Ok(path)
    }
}

/// Starts a process's metrics endpoint, and tells systemd that the process is ready. Call it on
/// the main runtime, and keep the result until the process ends.
pub(crate) fn observe(
    process: Process,
    metrics: &metrics::Config,
    state_dir: &Path,
    source: impl Source,
) -> anyhow::Result<Endpoint> {
    let endpoint = Endpoint::start(process, metrics, state_dir, source)?;
    tokio::spawn(logging::report_suppressed_lines());
    tokio::spawn(systemd::feed_watchdog());
    systemd::ready();
    Ok(endpoint)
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
