//! Chooses the back end, and starts the workers on it.

use std::sync::Arc;

use anyhow::{Context, ensure};
use mbms_api::{Backend, Status};
use mbms_wire::Simd;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::clock::Clock;
use crate::config::{Config, IoChoice, Want};
use crate::frame::FRAME_LEN;
use crate::io::socket::{PlainIo, UringIo};
use crate::io::xdp::{self, LogPump};
use crate::io::{LiveIo, Memory};
use crate::manager::Xdp;
use crate::pipeline::{Egress, Pipeline};
use crate::routing::Resolver;
use crate::worker::{Worker, WorkerThread};

pub(crate) struct Started {
    pub(crate) workers: Vec<(Worker, WorkerThread)>,
    pub(crate) xdp: Option<(Xdp, LogPump)>,
    /// Holds the back end and its modes.
    pub(crate) status: Status,
}

pub(crate) fn start(config: &Config, clock: &Arc<Clock>) -> anyhow::Result<Started> {
    raise_limits(config);
    if config.io != IoChoice::Socket && !config.xdp.interfaces.is_empty() {
        let requires = |want| want == Want::Require;
        let may_fall_back = config.io == IoChoice::Auto
            && !requires(config.xdp.native)
            && !requires(config.xdp.zero_copy);
        match xdp::open(config) {
            Ok((host, log, memory, ios)) => {
                let mut started = spawn(config, clock, Backend::AfXdp, memory, ios)?;
                let resolver =
                    Resolver::new(&host.nics, &config.xdp.vlans).context("cannot open netlink")?;
                started.status.interfaces.clone_from(&host.status);
                started.xdp = Some((Xdp { host, resolver }, log));
                return Ok(started);
            }
            Err(error) if may_fall_back && xdp::lacks_rights(&error) => {
                tracing::warn!("using UDP sockets, which are slower: {error}");
            }
            Err(error) => return Err(error),
        }
    }

    let memory = Memory::map(config, 0, 1)?;
    if config.io_uring != Want::Off {
        match (0..config.workers)
            .map(|_| UringIo::new(config.ring_size))
            .collect()
        {
            Ok(ios) => return spawn(config, clock, Backend::IoUring, memory, ios),
            Err(error) if config.io_uring == Want::Require => {
                return Err(error)
                    .context("io_uring is required, but is forbidden or older than Linux 6.1");
            }
            Err(error) => {
                tracing::warn!("using plain sockets, since io_uring is not available: {error}")
            }
        }
    }
    let ios = (0..config.workers)
        .map(|_| PlainIo::new())
        .collect::<Result<_, _>>()?;
    spawn(config, clock, Backend::Socket, memory, ios)
}

fn spawn<I: LiveIo>(
    config: &Config,
    clock: &Arc<Clock>,
    backend: Backend,
    memory: Memory,
    ios: Vec<I>,
) -> anyhow::Result<Started> {
    let mut status = Status::default();
    (status.io, status.huge_pages) = (backend, memory.umem.huge_pages);
    status.frames = (memory.umem.len / FRAME_LEN) as u64;

    let mut pools: Vec<_> = (1..config.workers).map(|_| memory.pool.sibling()).collect();
    pools.push(memory.pool);
    let workers = ios
        .into_iter()
        .zip(pools)
        .zip(cpus(config)?)
        .enumerate()
        .map(|(index, ((io, pool), cpu))| {
            let egress = Egress::new(io, pool, Simd::detect(), index, config.workers);
            Worker::spawn(
                index,
                cpu,
                Pipeline::new(egress, config.rohc.for_compressor(), config.batch),
                Arc::clone(clock),
            )
        });
    Ok(Started {
        workers: workers.collect::<Result<_, _>>()?,
        xdp: None,
        status,
    })
}

/// By default the last CPUs, since the first tend to have the system's own work.
fn cpus(config: &Config) -> anyhow::Result<Vec<usize>> {
    let cores = core_affinity::get_core_ids()
        .filter(|cores| !cores.is_empty())
        .context("cannot list the CPUs")?;
    if config.cpus.is_empty() {
        if config.workers > cores.len() {
            tracing::warn!("{} workers share {} CPUs", config.workers, cores.len());
        }
        return Ok(cores
            .iter()
            .rev()
            .cycle()
            .take(config.workers)
            .map(|core| core.id)
            .collect());
    }
    // A CPU outside our own affinity may be isolated on purpose, so pinning decides the rest.
    ensure!(
        config
            .cpus
            .iter()
            .all(|&cpu| cpu < libc::CPU_SETSIZE as usize),
        "dataplane.cpus names a CPU that cannot exist"
    );
    Ok(config.cpus.clone())
}

/// Goes as far as the process may. What is still lacking is reported where it is needed.
fn raise_limits(config: &Config) {
    /// Each flow has a socket to receive on, and at worst one to send from.
    const PER_FLOW: u64 = 2;
    const BESIDES: u64 = 16_384;
    let wanted = PER_FLOW * config.max_flows as u64 + BESIDES;
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let wanted = wanted.max(hard);
        if setrlimit(Resource::RLIMIT_NOFILE, wanted, wanted).is_err() {
            _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
        }
    }
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_MEMLOCK) {
        _ = setrlimit(Resource::RLIMIT_MEMLOCK, hard, hard);
    }
}
