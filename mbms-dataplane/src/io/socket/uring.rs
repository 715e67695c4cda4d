//! UDP sockets through io_uring: one multishot receive for each flow, provided buffers, and one
//! system call for a batch of sends. Needs Linux 6.1.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{CancelBuilder, Fd, RecvMsgOut, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};
use nix::sys::eventfd::EventFd;
use socket2::Socket;

use super::buffer_ring::{BUFFER_START, BufferRing, GROUP};
use super::{Outgoing, RawAddress, SocketRoute, parse_address, send_failure};
use crate::frame::Packet;
use crate::io::{Arrivals, BATCH, Io, Kind, LiveIo, Outcome};
use crate::pipeline::NO_SLOT;
use crate::pool::Pool;

const SUBMISSION_ENTRIES: u32 = 256;
/// How many datagrams the kernel takes from one socket before it turns to the next.
const BURST: usize = 32;

// A completion's user data: the upper half is one of these or a listener's serial number, and the
// lower half a send's index or a listener's slot.
const DOORBELL: u32 = 0;
const SEND: u32 = 1;
const FIRST_SERIAL: u32 = 2;

fn token(upper: u32, lower: u32) -> u64 {
    u64::from(upper) << 32 | u64::from(lower)
}

/// Tells a multishot receive how much room the sender's address gets.
struct Layout(libc::msghdr);

// SAFETY: its pointers are null.
unsafe impl Sync for Layout {}

static LAYOUT: Layout = {
    // SAFETY: integers and raw pointers, for which zero is valid.
    let mut header: libc::msghdr = unsafe { std::mem::zeroed() };
    header.msg_namelen = size_of::<RawAddress>() as _;
    Layout(header)
};

#[derive(Clone)]
struct Listener {
    socket: Arc<Socket>,
    /// Tells its completions from those of the slot's earlier sockets.
    serial: u32,
}

pub(crate) struct UringIo {
    ring: IoUring,
    buffers: BufferRing,
    doorbell: Option<Arc<EventFd>>,
    listeners: Vec<Option<Listener>>,
    serial: u32,
    /// The tokens of multishot requests that must be submitted, or submitted again.
    unarmed: VecDeque<u64>,
    arrived: VecDeque<(Packet, SocketAddr)>,
    outgoing: Vec<Outgoing>,
    /// The index and result of each send that has completed.
    sent: Vec<(u32, i32)>,
}

impl UringIo {
    pub(crate) fn new(buffers: u32) -> io::Result<Self> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize((2 * buffers).max(2 * SUBMISSION_ENTRIES))
            // The thread that enables the ring becomes its single issuer.
            .setup_r_disabled()
            .build(SUBMISSION_ENTRIES)?;
        Ok(Self {
            buffers: BufferRing::register(&ring, buffers as u16)?,
            ring,
            doorbell: None,
            listeners: Vec::new(),
            serial: FIRST_SERIAL,
            unarmed: VecDeque::new(),
            arrived: VecDeque::with_capacity(buffers as usize),
            outgoing: Vec::with_capacity(4 * BATCH),
            sent: Vec::with_capacity(4 * BATCH),
        })
    }

    fn listener(&self, token: u64) -> Option<&Listener> {
        let listener = self.listeners.get(token as u32 as usize)?.as_ref()?;
        (u64::from(listener.serial) == token >> 32).then_some(listener)
    }

    /// # Safety
    /// What `entry` points to stays valid until its completion.
    unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the caller vouches for the entry.
        while unsafe { self.ring.submission().push(entry) }.is_err() {
            _ = self.enter(0, Duration::ZERO);
        }
    }

    /// Submits, lets the kernel complete what it can, and collects the completions.
    fn enter(&mut self, wanted: usize, timeout: Duration) -> io::Result<()> {
        let submission = self.ring.submission();
        let has_work = !submission.is_empty() || submission.taskrun() || submission.cq_overflow();
        drop(submission);
        if wanted == 0 && !has_work {
            return Ok(());
        }
        let timeout = Timespec::from(timeout);
        let args = SubmitArgs::new().timespec(&timeout);
        let result = self.ring.submitter().submit_with_args(wanted, &args);
        while let Some(completion) = { self.ring.completion().next() } {
            self.complete(&completion);
        }
        match result.as_ref().map_err(io::Error::raw_os_error) {
            Err(Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN)) => Ok(()),
            _ => result.map(drop),
        }
    }

    fn complete(&mut self, completion: &cqueue::Entry) {
        let (token, flags) = (completion.user_data(), completion.flags());
        if token >> 32 == u64::from(SEND) {
            return self.sent.push((token as u32, completion.result()));
        }
        if !cqueue::more(flags) {
            self.unarmed.push_back(token);
        }
        if let Some(mut frame) = cqueue::buffer_select(flags).and_then(|id| self.buffers.take(id)) {
            let written = &frame.bytes_mut()[BUFFER_START..][..completion.result().max(0) as usize];
            let message = RecvMsgOut::parse(written, &LAYOUT.0).ok();
            let (len, source) = message
                .and_then(|message| {
                    Some((
                        message.payload_data().len(),
                        parse_address(message.name_data())?,
                    ))
                })
                .unwrap_or((0, (Ipv4Addr::UNSPECIFIED, 0).into()));
            let slot = self.listener(token).map_or(NO_SLOT, |_| token as u32);
            self.arrived
                .push_back((Packet::new(frame, len, slot), source));
        }
    }

    /// A receive ends when the buffers run out. Its socket keeps the datagrams meanwhile.
    ///
    /// Receives start again in turn, and only as many as the buffers can serve: the others would
    /// end again at once, and an overloaded worker would do little else.
    fn arm(&mut self) {
        for _ in 0..self.buffers.lent() / BURST {
            let Some(token) = self.unarmed.pop_front() else {
                break;
            };
            let entry = match (self.listener(token), &self.doorbell) {
                (Some(listener), _) => {
                    opcode::RecvMsgMulti::new(Fd(listener.socket.as_raw_fd()), &LAYOUT.0, GROUP)
                        .build()
                }
                (None, Some(doorbell)) if token >> 32 == u64::from(DOORBELL) => {
                    opcode::PollAdd::new(Fd(doorbell.as_raw_fd()), libc::POLLIN as u32)
                        .multi(true)
                        .build()
                }
                _ => continue,
            };
            // SAFETY: the entries point to nothing but the static layout.
            unsafe { self.push(&entry.user_data(token)) };
        }
    }
}

impl Io for UringIo {
    fn receive(&mut self, arrivals: &mut Arrivals, pool: &mut Pool) {
        // Buffers are lent again only as their datagrams move on, which bounds `arrived`.
        self.buffers.refill(self.arrived.len(), pool);
        if self.arrived.len() < arrivals.limit {
            self.arm();
            // An error here shows again in `wait`.
            _ = self.enter(0, Duration::ZERO);
        }
        arrivals
            .datagrams
            .extend(self.arrived.drain(..self.arrived.len().min(arrivals.limit)));
    }

    fn send_datagram(&mut self, route: &Arc<SocketRoute>, packet: Packet, kind: Kind) {
        self.outgoing.push(Outgoing {
            route: Arc::clone(route),
            packet,
            kind,
        });
    }

    fn flush(&mut self, pool: &mut Pool, mut settle: impl FnMut(u32, Kind, Outcome)) {
        for index in 0..self.outgoing.len() {
            let Outgoing { route, packet, .. } = &self.outgoing[index];
            let entry = opcode::Send::new(
                Fd(route.socket.as_raw_fd()),
                packet.bytes().as_ptr(),
                packet.len() as u32,
            )
            .dest_addr(route.destination.as_ptr().cast())
            .dest_addr_len(route.destination.len())
            // A send then succeeds or fails as it is submitted, so packets keep their order.
            .flags(libc::MSG_DONTWAIT)
            .build();
            // SAFETY: `outgoing` keeps frame and address until the loop below has seen every send end.
            unsafe { self.push(&entry.user_data(token(SEND, index as u32))) };
        }
        while self.sent.len() < self.outgoing.len() {
            self.enter(1, Duration::from_millis(100))
                .expect("io_uring works as it did at the start");
        }
        for (index, result) in self.sent.drain(..) {
            let done = &self.outgoing[index as usize];
            let failure =
                (result < 0).then(|| send_failure(&io::Error::from_raw_os_error(-result)));
            settle(done.packet.slot, done.kind, failure.map_or(Ok(()), Err));
        }
        self.outgoing
            .drain(..)
            .for_each(|done| pool.give(done.packet.frame));
    }
}

impl LiveIo for UringIo {
    fn start(&mut self, doorbell: Arc<EventFd>) -> io::Result<()> {
        self.ring.submitter().register_enable_rings()?;
        self.doorbell = Some(doorbell);
        self.unarmed.push_back(token(DOORBELL, 0));
        Ok(())
    }

    fn listen(&mut self, slot: u32, socket: Option<Arc<Socket>>) -> io::Result<()> {
        self.listeners
            .resize(self.listeners.len().max(slot as usize + 1), None);
        if let Some(earlier) = self.listeners[slot as usize].take() {
            // The request holds the socket, and so its port, until it has completed.
            self.enter(0, Duration::ZERO)?;
            let request = CancelBuilder::user_data(token(earlier.serial, slot));
            match self.ring.submitter().register_sync_cancel(None, request) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => self.enter(0, Duration::ZERO)?,
            }
            // What has arrived must not enter the slot's next flow.
            for (packet, _) in self
                .arrived
                .iter_mut()
                .filter(|(packet, _)| packet.slot == slot)
            {
                packet.slot = NO_SLOT;
            }
        }
        if let Some(socket) = socket {
            self.serial = self.serial.checked_add(1).unwrap_or(FIRST_SERIAL);
            self.listeners[slot as usize] = Some(Listener {
                socket,
                serial: self.serial,
            });
            self.unarmed.push_back(token(self.serial, slot));
        }
        Ok(())
    }

    fn wait(&mut self, timeout: Duration, _: &mut Pool) -> io::Result<()> {
        if !self.arrived.is_empty() {
            return Ok(());
        }
        let timeout = match (self.buffers.lent() < BURST, self.unarmed.is_empty()) {
            // Without buffers nothing can wake us, so look again soon.
            (true, _) => timeout.min(Duration::from_millis(1)),
            (false, false) => return Ok(()),
            (false, true) => timeout,
        };
        self.enter(1, timeout)
    }
}
