//! The back ends, behind one batch trait.

pub(crate) mod memory;
pub(crate) mod socket;
pub(crate) mod sys;
pub(crate) mod xdp;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::eventfd::EventFd;
use socket2::Socket;

use self::socket::SocketRoute;
use crate::config::{Config, Want};
use crate::frame::{Packet, Umem};
use crate::pipeline::MAX_WAITING;
use crate::pool::{MAX_KEPT, Pool};
use crate::tally::{DropReason, Tally};

/// The most packets of each kind in one batch, whatever the setting.
pub(crate) const BATCH: usize = 64;

/// The frames of a data plane.
pub(crate) struct Memory {
    pub(crate) umem: Umem,
    pub(crate) pool: Pool,
}

impl Memory {
    fn of(frames: usize, huge_pages: Want) -> anyhow::Result<Self> {
        let (umem, frames) = Umem::map(frames, huge_pages)?;
        Ok(Self {
            umem,
            pool: Pool::new(frames),
        })
    }

    /// Enough for `lent` frames in fill rings while each worker has `rings` full rings besides.
    pub(crate) fn map(config: &Config, lent: usize, rings: usize) -> anyhow::Result<Self> {
        let per_worker = rings * config.ring_size as usize + MAX_WAITING + MAX_KEPT + 5 * BATCH;
        Self::of(lent + config.workers * per_worker, config.huge_pages)
    }
}

/// What a back end has received.
pub(crate) struct Arrivals {
    /// Ethernet frames.
    pub(crate) frames: Vec<Packet>,
    /// UDP payloads that carry the slot of the flow whose socket they came from, and their senders.
    pub(crate) datagrams: Vec<(Packet, SocketAddr)>,
    /// The most of each kind in a batch, up to [`BATCH`].
    pub(crate) limit: usize,
}

impl Arrivals {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            limit,
            frames: Vec::with_capacity(2 * BATCH),
            datagrams: Vec::with_capacity(BATCH),
        }
    }
}

/// What an outgoing packet counts as.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Data,
    Closing,
    /// Nothing: the last fragment stands for the whole.
    Fragment,
}

pub(crate) type Outcome = Result<(), DropReason>;

impl Kind {
    #[inline]
    pub(crate) fn settle(self, tally: &Tally, outcome: Outcome) {
        match (self, outcome) {
            (Self::Data, Ok(())) => tally.sent.add(1),
            (Self::Data, Err(reason)) => tally.count_drop(reason),
            (Self::Closing, Ok(())) => tally.closing_sent.add(1),
            (Self::Closing, Err(_)) => tally.closing_lost.add(1),
            (Self::Fragment, _) => {}
        }
    }
}

/// Moves one worker's packets. Nothing here blocks.
///
/// A flow is only ever given a route of a kind that its back end can send on.
pub(crate) trait Io {
    /// Adds to `arrivals`, which hold no frames, until they are at their limit.
    fn receive(&mut self, arrivals: &mut Arrivals, pool: &mut Pool);

    /// Queues a UDP payload.
    fn send_datagram(&mut self, route: &Arc<SocketRoute>, packet: Packet, kind: Kind);

    /// Queues an Ethernet frame on an interface that has [`Self::room`].
    fn send_frame(&mut self, _port: u16, _packet: Packet, _kind: Kind) {
        unreachable!("this back end has no room for frames");
    }

    /// How many more frames the interface takes.
    fn room(&self, _port: u16) -> usize {
        0
    }

    /// How many frames an idle interface takes.
    fn capacity(&self) -> usize {
        0
    }

    /// Sends what is queued, in order. Each packet's slot, kind and outcome go to `settle` once,
    /// in this call or a later one.
    fn flush(&mut self, pool: &mut Pool, settle: impl FnMut(u32, Kind, Outcome));

    /// Whether an outcome is still to come.
    fn is_sending(&self) -> bool {
        false
    }
}

/// A back end that a worker thread can sleep on.
pub(crate) trait LiveIo: Io + Send + 'static {
    /// Called once, on the worker's thread. Each write to `doorbell` ends a `wait` from then on.
    fn start(&mut self, doorbell: Arc<EventFd>) -> io::Result<()>;

    /// Receives from `socket` for the flow in `slot`, and lets go of the socket that it had.
    fn listen(&mut self, slot: u32, socket: Option<Arc<Socket>>) -> io::Result<()>;

    /// Sleeps until there may be something to receive, but no longer than about `timeout`.
    fn wait(&mut self, timeout: Duration, pool: &mut Pool) -> io::Result<()>;
}
