//! Attaches the classifier, and gives every worker a socket on every queue, all on one UMEM.

use std::sync::{Arc, Mutex};

use anyhow::{Context, bail};
use mbms_api::{AttachMode, CopyMode, InterfaceStatus};

use super::classifier::{Classifier, LogPump, os_error};
use super::nic::Nic;
use super::rights;
use super::xsk::Xsk;
use super::{Port, Queue, SharedRings, XdpIo};
use crate::config::{Config, Want};
use crate::frame::Umem;
use crate::io::socket::PlainIo;
use crate::io::{BATCH, Memory};
use crate::retry::while_busy;
use crate::tally::{DropReason, Tally};

/// The side of the back end that is not the workers'.
pub(crate) struct XdpHost {
    pub(crate) classifier: Classifier,
    pub(crate) nics: Vec<Nic>,
    pub(crate) status: Vec<InterfaceStatus>,
    sockets: Vec<Arc<Xsk>>,
}

impl XdpHost {
    /// Adds what was dropped before any worker saw it.
    pub(crate) fn add_drops_to(&self, tally: &Tally) {
        self.classifier.add_drops_to(tally);
        for (no_frame, ring_full) in self.sockets.iter().map(|socket| socket.kernel_drops()) {
            tally.refuse(DropReason::RxNoFrame, no_frame);
            tally.refuse(DropReason::RxRingFull, ring_full);
        }
    }
}

/// Whether `error` means that the process may not use XDP at all.
pub(crate) fn lacks_rights(error: &anyhow::Error) -> bool {
    os_error(error.as_ref()) == Some(libc::EPERM)
}

pub(crate) fn open(config: &Config) -> anyhow::Result<(XdpHost, LogPump, Memory, Vec<XdpIo>)> {
    let explain = |error: anyhow::Error| {
        if lacks_rights(&error) {
            error.context(rights::RULE)
        } else {
            error
        }
    };
    rights::require()?;
    Xsk::new()
        .context("cannot open an AF_XDP socket")
        .map_err(explain)?;

    let nics = config
        .xdp
        .interfaces
        .iter()
        .map(|name| Nic::inspect(name))
        .collect::<Result<Vec<_>, _>>()?;
    let (mut classifier, log) = Classifier::load(&nics, config.workers, config.max_flows)
        .context("cannot load the XDP program")
        .map_err(explain)?;
    let modes = nics
        .iter()
        .map(|nic| classifier.attach(nic, config.xdp.native).map_err(explain));
    let modes = modes.collect::<Result<Vec<_>, _>>()?;

    let generic = nics
        .iter()
        .zip(&modes)
        .find(|(_, mode)| **mode == AttachMode::Generic);
    let zero_copy = match (config.xdp.zero_copy, generic) {
        (Want::Require, Some((nic, _))) => {
            bail!("zero-copy is required, but {nic} is not in native mode")
        }
        (Want::Off, _) | (_, Some(_)) => Want::Off,
        (want, None) => want,
    };
    let copy_mode = if zero_copy == Want::Off {
        CopyMode::Copy
    } else {
        best_copy_mode(&nics, zero_copy)?
    };

    let filled = nics
        .iter()
        .map(|nic| (nic.rx_queues * fill_size(nic.rx_ring, config)) as usize)
        .sum();
    let mut memory = Memory::map(config, filled, 1 + nics.len())?;
    let mut workers = (0..config.workers)
        .map(|_| Ok(XdpIo::new(PlainIo::new()?, config, copy_mode)))
        .collect::<anyhow::Result<Vec<_>>>()?;
    let mut sockets = Vec::new();
    for (port, nic) in nics.iter().enumerate() {
        for queue in 0..nic.rx_queues {
            let first = sockets.len();
            bind_queue(
                nic,
                queue,
                config,
                copy_mode,
                &mut memory,
                &mut workers,
                &mut sockets,
            )
            .with_context(|| format!("cannot bind AF_XDP to queue {queue} of {nic}"))?;
            for (worker, socket) in sockets[first..].iter().enumerate() {
                classifier.set_socket(port, queue, worker, socket)?;
            }
        }
    }

    let status = nics.iter().zip(modes).map(|(nic, attach_mode)| {
        let mut status = InterfaceStatus::default();
        (status.name, status.queues) = (nic.name.clone(), nic.rx_queues);
        (status.attach_mode, status.copy_mode, status.busy_poll) =
            (attach_mode, copy_mode, config.xdp.busy_poll);
        status
    });
    let status = status.collect();
    Ok((
        XdpHost {
            classifier,
            nics,
            status,
            sockets,
        },
        log,
        memory,
        workers,
    ))
}

/// The fill ring must have frames to spare when an overrun worker's receive ring is full of them,
/// and in zero-copy mode when the NIC's own ring is.
fn fill_size(nic_ring: u32, config: &Config) -> u32 {
    let rings = config.workers.min(2) as u32;
    (rings * config.ring_size)
        .max(2 * nic_ring)
        .next_power_of_two()
}

/// One UMEM has one mode, so zero-copy needs every interface to have it. Each is tried on a small
/// UMEM of its own first, since the frames lent to a socket that fails to bind are lost.
fn best_copy_mode(nics: &[Nic], zero_copy: Want) -> anyhow::Result<CopyMode> {
    const RING: u32 = 512;
    for nic in nics {
        let (mut trial, socket) = (Memory::of(RING as usize, Want::Off)?, Xsk::new()?);
        register(&socket, trial.umem)?;
        socket.fill_ring(trial.umem, RING)?.refill(&mut trial.pool);
        socket.completion_ring(trial.umem, RING)?;
        socket.rx_ring(trial.umem, RING)?;
        let bound = bind(&socket, nic, 0, CopyMode::ZeroCopy, None);
        trial.pool.abandon();
        match bound {
            Ok(()) => {}
            Err(error) if zero_copy == Want::Require => {
                bail!("zero-copy is required, but {nic} has no AF_XDP zero-copy support: {error}")
            }
            Err(error) => {
                tracing::info!(
                    "the kernel will copy frames, since {nic} refused zero-copy: {error}"
                );
                return Ok(CopyMode::Copy);
            }
        }
    }
    Ok(CopyMode::ZeroCopy)
}

fn register(socket: &Xsk, umem: Umem) -> anyhow::Result<()> {
    // The pages of a predecessor, or of a trial, count against the limit until they are released.
    let is_limit =
        |error: &std::io::Error| matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::ENOMEM));
    while_busy(|| socket.register(umem), is_limit).with_context(|| {
        let mebibytes = umem.len >> 20;
        format!("cannot lock {mebibytes} MiB of frames: raise the memlock limit (ulimit -l), or grant CAP_IPC_LOCK")
    })
}

/// A queue stays busy for a moment after its last socket has been closed.
fn bind(
    socket: &Xsk,
    nic: &Nic,
    queue: u32,
    mode: CopyMode,
    shared_with: Option<&Xsk>,
) -> std::io::Result<()> {
    let flags = if mode == CopyMode::ZeroCopy {
        libc::XDP_ZEROCOPY
    } else {
        libc::XDP_COPY
    };
    while_busy(
        || socket.bind(nic.index, queue, flags, shared_with),
        |error| error.raw_os_error() == Some(libc::EBUSY),
    )
}

/// Adds one socket for each worker to `sockets`.
fn bind_queue(
    nic: &Nic,
    queue: u32,
    config: &Config,
    mode: CopyMode,
    memory: &mut Memory,
    workers: &mut [XdpIo],
    sockets: &mut Vec<Arc<Xsk>>,
) -> anyhow::Result<()> {
    let umem = memory.umem;
    let sending_queues = nic.rx_queues.min(nic.tx_queues) as usize;
    let senders = workers.len().div_ceil(sending_queues).next_power_of_two() as u32;

    // The queue's first socket brings the two rings that all of them share.
    let first = Arc::new(Xsk::new()?);
    if sockets.is_empty() {
        register(&first, umem)?;
    }
    let mut fill = first.fill_ring(umem, fill_size(nic.rx_ring, config))?;
    // A zero-copy driver takes its buffers at bind.
    fill.refill(&mut memory.pool);
    let completion = first.completion_ring(umem, 2 * senders * config.ring_size)?;
    let shared = Arc::new(SharedRings {
        fill: Mutex::new(fill),
        completion: Mutex::new(completion),
    });

    for (index, worker) in workers.iter_mut().enumerate() {
        let (socket, shared_with) = match index {
            0 => (Arc::clone(&first), sockets.first()),
            _ => (Arc::new(Xsk::new()?), Some(&first)),
        };
        let rx = socket.rx_ring(umem, config.ring_size)?;
        if index % sending_queues == queue as usize {
            let tx = socket.tx_ring(umem, config.ring_size)?;
            worker
                .ports
                .push(Port::new(Arc::clone(&socket), tx, Arc::clone(&shared)));
        }
        if config.xdp.busy_poll {
            socket
                .prefer_busy_poll(BATCH as i32)
                .context("cannot turn busy-polling on")?;
        }
        bind(&socket, nic, queue, mode, shared_with.map(Arc::as_ref))?;
        worker.queues.push(Queue {
            socket: Arc::clone(&socket),
            rx,
            shared: Arc::clone(&shared),
            owes_frames: true,
        });
        sockets.push(socket);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fill_ring_is_larger_than_the_ring_of_the_nic() {
        let sizes = [0, 1024, 4078].map(|nic_ring| fill_size(nic_ring, &Config::default()));
        assert_eq!(sizes, [2048, 2048, 8192]);
    }
}
