//! The data plane as a process: its lock, its socket, and its life from start to stop.

use std::fs::{self, File, Permissions, TryLockError};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use anyhow::{Context, anyhow};
use mbms_api::Status;
use tokio::net::UnixListener;

use crate::clock::Clock;
use crate::config::Config;
use crate::manager::Manager;
use crate::retry::while_busy;
use crate::routing::Watch;
use crate::supervisor::{Supervisor, follow_network};
use crate::{api, startup};

const LOCK_NAME: &str = "dataplane.lock";

/// Runs a data plane with its API socket in `state_dir`, until `shutdown` ends or it fails.
/// `shutdown` is first polled once the data plane is ready.
///
/// It is meant to be a process's whole life: frames stay mapped, and after a failure workers may
/// still be running.
pub async fn run(
    config: &Config,
    state_dir: &Path,
    shutdown: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    config
        .validate()
        .map_err(|invalid| anyhow!("dataplane.{} {}", invalid.key, invalid.problem))?;
    let _lock = lock(state_dir)?;

    let clock = Arc::new(Clock::new(config.clock));
    let startup::Started {
        workers,
        xdp,
        mut status,
    } = startup::start(config, &clock)?;
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    status.instance.id = format!("{:x}-{:x}", since_1970.as_nanos(), std::process::id());
    status.instance.max_flows = config.max_flows;
    let (xdp, xdp_log) = xdp.unzip();
    let watch = (xdp.is_some() || !config.shared_addresses.is_empty())
        .then(Watch::open)
        .transpose()
        .context("cannot watch the routing tables")?;

    let handles: Vec<_> = workers.iter().map(|(worker, _)| worker.clone()).collect();
    let mut manager = Manager::new(&handles, xdp, Arc::clone(&clock), config, status.clone());
    manager.follow_shared_addresses()?;
    let standing_by = Arc::clone(&manager.is_standing_by);
    let run = api::Run::resume(status.instance.clone(), standing_by, state_dir)?;
    let manager = Arc::new(Mutex::new(manager));
    let network_failure = follow_network(Arc::downgrade(&manager), watch)?;
    let mut supervisor = Supervisor::new(workers, clock, xdp_log);

    let socket = state_dir.join(mbms_api::SOCKET_NAME);
    let listener =
        listen(&socket).with_context(|| format!("cannot listen on {}", socket.display()))?;
    let router = api::router(Arc::clone(&manager), Arc::new(run));
    if let Some(api) = &config.api {
        let listener = api::RemoteListener::bind(api).await?;
        tokio::spawn(axum::serve(listener, router.clone()).into_future());
    }
    let server = axum::serve(listener, router);
    tracing::info!("ready: {}", describe(&status, config.workers));

    let result = tokio::select! {
        () = shutdown => Ok(()),
        Err(error) = supervisor.watch() => Err(error),
        failure = network_failure => Err(failure.unwrap_or_else(|_| anyhow!("the next-hop thread has died"))),
        Err(error) = server => Err(error).context("the API has failed"),
    };
    _ = fs::remove_file(&socket);
    result?;
    // Holding the manager keeps a request in flight from waiting on, or answering for, a worker
    // that has ended. It is never let go, so the classifier stays until the process ends.
    let hold = move || std::mem::forget((manager.lock(), Arc::clone(&manager)));
    tokio::select! {
        held = tokio::task::spawn_blocking(hold) => held?,
        Err(error) = supervisor.watch() => return Err(error),
    }
    supervisor.stop().await?;
    tracing::info!("data plane stopped");
    Ok(())
}

/// The kernel lets go of the lock however the process ends.
fn lock(state_dir: &Path) -> anyhow::Result<File> {
    let path = state_dir.join(LOCK_NAME);
    let file = File::create(&path).with_context(|| format!("cannot write {}", path.display()))?;
    match while_busy(
        || file.try_lock(),
        |error| matches!(error, TryLockError::WouldBlock),
    ) {
        Err(TryLockError::WouldBlock) => Err(anyhow!(
            "another data plane is running on {}",
            state_dir.display()
        )),
        result => result
            .map(|()| file)
            .with_context(|| format!("cannot lock {}", path.display())),
    }
}

/// Whoever can connect can redirect voice, so only our own user and group may.
fn listen(path: &Path) -> std::io::Result<UnixListener> {
    // With the lock held, a socket that is there is a dead process's.
    _ = fs::remove_file(path);
    let socket = tokio::net::UnixSocket::new_stream()?;
    socket.bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    socket.listen(1024)
}

fn describe(status: &Status, workers: usize) -> String {
    let interfaces = status
        .interfaces
        .iter()
        .map(|modes| format!("; {}: {modes}", modes.name));
    format!(
        "back end {}, workers {workers}{}",
        status.io,
        interfaces.collect::<String>()
    )
}
