//! The AF_XDP back end.
//!
//! A socket receives only from the queue that it is bound to, and a flow's packets can arrive on
//! any. So each worker has a socket on each queue.

mod classifier;
mod nic;
mod port;
pub(crate) mod probe;
mod rights;
mod ring;
mod setup;
mod xsk;

use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mbms_api::CopyMode;
use nix::sys::eventfd::EventFd;
use socket2::Socket;

pub(crate) use self::classifier::LogPump;
pub(crate) use self::nic::Nic;
use self::port::Port;
pub(crate) use self::setup::{XdpHost, lacks_rights, open};
use self::xsk::{CompletionRing, FillRing, RxRing, Xsk};
use super::socket::{PlainIo, SocketRoute};
use super::sys::PollSet;
use super::{Arrivals, Io, Kind, LiveIo, Outcome};
use crate::config::Config;
use crate::frame::Packet;
use crate::pool::Pool;

/// A busy worker looks at its ordinary sockets once in this many batches.
const TURNS_PER_SOCKET_POLL: u32 = 16;
/// How soon to try again when the kernel or another worker was in the way.
const RETRY: Duration = Duration::from_millis(1);

/// The rings that all sockets on a queue share.
///
/// Whichever worker uses the queue tends them, so that a queue does not depend on a worker that is
/// asleep. The locks are only ever tried: a worker that finds one taken leaves the job for later.
struct SharedRings {
    fill: Mutex<FillRing>,
    completion: Mutex<CompletionRing>,
}

struct Queue {
    socket: Arc<Xsk>,
    rx: RxRing,
    shared: Arc<SharedRings>,
    /// This worker has received frames, and has not seen the fill ring full since.
    owes_frames: bool,
}

impl Queue {
    #[inline]
    fn refill(&mut self, wakes_driver: bool, pool: &mut Pool) {
        let Ok(mut fill) = self.shared.fill.try_lock() else {
            return;
        };
        self.owes_frames = !fill.refill(pool);
        let needs_wakeup = wakes_driver && fill.needs_wakeup();
        drop(fill);
        if needs_wakeup {
            self.socket.wake_rx();
        }
    }
}

pub(crate) struct XdpIo {
    queues: Vec<Queue>,
    /// One for each interface, in the order of the configuration.
    ports: Vec<Port>,
    /// The flows' ordinary sockets, through which the kernel returns reassembled fragments.
    sockets: PlainIo,
    watched: PollSet,
    ring_size: usize,
    is_zero_copy: bool,
    busy_poll: bool,
    turns: u32,
}

impl XdpIo {
    fn new(sockets: PlainIo, config: &Config, mode: CopyMode) -> Self {
        Self {
            queues: Vec::new(),
            ports: Vec::new(),
            sockets,
            watched: PollSet::default(),
            ring_size: config.ring_size as usize,
            is_zero_copy: mode == CopyMode::ZeroCopy,
            busy_poll: config.xdp.busy_poll,
            turns: 0,
        }
    }
}

impl Io for XdpIo {
    #[inline]
    fn receive(&mut self, arrivals: &mut Arrivals, pool: &mut Pool) {
        self.turns = self.turns.wrapping_add(1);
        // Each queue takes its turn to be first, so that a flooded one starves no other.
        let first = self.turns as usize % self.queues.len();
        let (last, first) = self.queues.split_at_mut(first);
        for queue in first.iter_mut().chain(last) {
            queue.owes_frames |= queue
                .rx
                .receive(arrivals.limit - arrivals.frames.len(), &mut arrivals.frames)
                > 0;
            if queue.owes_frames {
                queue.refill(self.is_zero_copy, pool);
            }
        }
        if self.sockets.is_ready() || self.turns.is_multiple_of(TURNS_PER_SOCKET_POLL) {
            self.sockets.receive(arrivals, pool);
        }
    }

    fn send_datagram(&mut self, route: &Arc<SocketRoute>, packet: Packet, kind: Kind) {
        self.sockets.send_datagram(route, packet, kind);
    }

    #[inline(always)]
    fn send_frame(&mut self, port: u16, packet: Packet, kind: Kind) {
        self.ports[usize::from(port)].push(packet, kind);
    }

    #[inline]
    fn room(&self, port: u16) -> usize {
        self.ports[usize::from(port)].room()
    }

    #[inline]
    fn capacity(&self) -> usize {
        self.ring_size
    }

    #[inline]
    fn flush(&mut self, pool: &mut Pool, mut settle: impl FnMut(u32, Kind, Outcome)) {
        self.ports
            .iter_mut()
            .for_each(|port| port.flush(self.busy_poll, pool, &mut settle));
        self.sockets.flush(pool, settle);
    }

    fn is_sending(&self) -> bool {
        self.ports.iter().any(Port::is_sending)
    }
}

impl LiveIo for XdpIo {
    fn start(&mut self, doorbell: Arc<EventFd>) -> io::Result<()> {
        self.sockets.start(doorbell)
    }

    fn listen(&mut self, slot: u32, socket: Option<Arc<Socket>>) -> io::Result<()> {
        self.sockets.listen(slot, socket)
    }

    fn wait(&mut self, timeout: Duration, pool: &mut Pool) -> io::Result<()> {
        self.ports.iter().for_each(|port| port.reap(pool));
        if self.busy_poll {
            self.queues.iter().for_each(|queue| queue.socket.wake_rx());
            return Ok(());
        }
        let has_work = self.is_sending() || self.queues.iter().any(|queue| queue.owes_frames);
        let timeout = if has_work {
            timeout.min(RETRY)
        } else {
            timeout
        };
        // Not in the epoll set, whose callback would run for each frame even while we are awake.
        let queues = self.queues.iter().map(|queue| queue.socket.as_fd());
        self.watched
            .sleep(queues.chain([self.sockets.as_fd()]), timeout)?;
        if self.watched.is_last_readable() {
            self.sockets.wait(Duration::ZERO, pool)?;
        }
        Ok(())
    }
}
