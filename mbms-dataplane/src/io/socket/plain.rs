//! UDP sockets through epoll, `recvmmsg` and `sendmmsg`.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::EventFd;
use socket2::Socket;

use super::{Outgoing, RawAddress, SocketRoute, mmsg, parse_address, send_failure};
use crate::frame::{Frame, Packet};
use crate::io::{Arrivals, BATCH, Io, Kind, LiveIo, Outcome};
use crate::pipeline::NO_SLOT;
use crate::pool::Pool;

pub(crate) struct PlainIo {
    epoll: Epoll,
    listeners: Vec<Option<Arc<Socket>>>,
    events: [EpollEvent; 2 * BATCH],
    /// The events that have not been acted on.
    ready: Range<usize>,
    /// Frames to receive into.
    spare: Vec<Frame>,
    outgoing: Vec<Outgoing>,
}

impl PlainIo {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            listeners: Vec::new(),
            events: [EpollEvent::empty(); _],
            ready: 0..0,
            spare: Vec::with_capacity(BATCH),
            outgoing: Vec::with_capacity(4 * BATCH),
        })
    }

    /// Whether a flow's socket is known to hold something.
    pub(crate) fn is_ready(&self) -> bool {
        self.events[self.ready.clone()]
            .iter()
            .any(|event| event.data() != u64::from(NO_SLOT))
    }

    fn poll(&mut self, timeout: EpollTimeout) -> io::Result<()> {
        self.ready = 0..match self.epoll.wait(&mut self.events, timeout) {
            Err(Errno::EINTR) => 0,
            result => result?,
        };
        Ok(())
    }
}

/// Readable when `wait` would return at once.
impl AsFd for PlainIo {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}

impl Io for PlainIo {
    fn receive(&mut self, arrivals: &mut Arrivals, pool: &mut Pool) {
        // An error here shows again in `wait`.
        if !self.is_ready() && self.poll(EpollTimeout::ZERO).is_err() {
            return;
        }
        let mut results = [(RawAddress::default(), 0); BATCH];
        // Each ready socket is read once before any is read again, so a flood starves nobody.
        while arrivals.datagrams.len() < arrivals.limit
            && let Some(index) = self.ready.next()
        {
            let slot = self.events[index].data() as u32;
            let Some(Some(socket)) = self.listeners.get(slot as usize) else {
                continue;
            };
            self.spare
                .extend((self.spare.len()..BATCH).map_while(|_| pool.take()));
            let room = self
                .spare
                .len()
                .min(arrivals.limit - arrivals.datagrams.len());
            let filled = mmsg::receive(socket, &mut self.spare[..room], &mut results).unwrap_or(0);
            for (frame, (address, len)) in self.spare.drain(..filled).zip(&results) {
                match parse_address(address) {
                    Some(source) => arrivals
                        .datagrams
                        .push((Packet::new(frame, *len, slot), source)),
                    None => pool.give(frame),
                }
            }
        }
    }

    fn send_datagram(&mut self, route: &Arc<SocketRoute>, packet: Packet, kind: Kind) {
        self.outgoing.push(Outgoing {
            route: Arc::clone(route),
            packet,
            kind,
        });
    }

    fn flush(&mut self, pool: &mut Pool, mut settle: impl FnMut(u32, Kind, Outcome)) {
        for mut run in self
            .outgoing
            .chunk_by(|a, b| Arc::ptr_eq(&a.route.socket, &b.route.socket))
        {
            while let Some(first) = run.first() {
                let (count, outcome) = match mmsg::send(&first.route.socket, run) {
                    Ok(count) => (count, Ok(())),
                    Err(error) => (1, Err(send_failure(&error))),
                };
                run[..count]
                    .iter()
                    .for_each(|done| settle(done.packet.slot, done.kind, outcome));
                run = &run[count..];
            }
        }
        self.outgoing
            .drain(..)
            .for_each(|done| pool.give(done.packet.frame));
    }
}

impl LiveIo for PlainIo {
    fn start(&mut self, doorbell: Arc<EventFd>) -> io::Result<()> {
        // Edge-triggered, so that it need never be read.
        let event = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, NO_SLOT.into());
        Ok(self.epoll.add(&*doorbell, event)?)
    }

    fn listen(&mut self, slot: u32, socket: Option<Arc<Socket>>) -> io::Result<()> {
        self.listeners
            .resize(self.listeners.len().max(slot as usize + 1), None);
        if let Some(socket) = &socket {
            self.epoll
                .add(&**socket, EpollEvent::new(EpollFlags::EPOLLIN, slot.into()))?;
        }
        if let Some(earlier) = std::mem::replace(&mut self.listeners[slot as usize], socket) {
            self.epoll.delete(&*earlier)?;
        }
        Ok(())
    }

    fn wait(&mut self, timeout: Duration, _: &mut Pool) -> io::Result<()> {
        // Rounded up, since waking before a deadline would mean spinning until it.
        let millis = u16::try_from(timeout.as_micros().div_ceil(1000)).unwrap_or(u16::MAX);
        self.poll(millis.into())
    }
}
