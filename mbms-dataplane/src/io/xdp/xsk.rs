//! An AF_XDP socket and its four kinds of ring, in terms of frames.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use socket2::{Domain, Socket, Type};

use super::ring::Ring;
use crate::frame::{FRAME_LEN, Packet, Umem};
use crate::io::sys::{self, Plain};
use crate::pipeline::NO_SLOT;
use crate::pool::Pool;

pub(crate) struct Xsk(Socket);

impl AsFd for Xsk {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Xsk {
    pub(super) fn new() -> io::Result<Self> {
        Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None).map(Self)
    }

    pub(super) fn register(&self, umem: Umem) -> io::Result<()> {
        let mut request = libc::xdp_umem_reg::zeroed();
        (request.addr, request.len, request.chunk_size) =
            (umem.base as u64, umem.len as u64, FRAME_LEN as u32);
        sys::set_option(self, libc::SOL_XDP, libc::XDP_UMEM_REG, &request)
    }

    /// Makes a ring. The kernel refuses to make one kind twice.
    fn make(&self, kind: i32, size: u32) -> io::Result<libc::xdp_mmap_offsets> {
        sys::set_option(self, libc::SOL_XDP, kind, &size)?;
        sys::get_option(self, libc::SOL_XDP, libc::XDP_MMAP_OFFSETS)
    }

    pub(super) fn rx_ring(&self, umem: Umem, size: u32) -> io::Result<RxRing> {
        let offsets = self.make(libc::XDP_RX_RING, size)?.rx;
        // SAFETY: the ring was just made, and holds descriptors.
        Ok(RxRing(
            unsafe { Ring::map(self, libc::XDP_PGOFF_RX_RING, &offsets, size) }?,
            umem,
        ))
    }

    pub(super) fn tx_ring(&self, umem: Umem, size: u32) -> io::Result<TxRing> {
        // In copy mode frames count against this until the NIC has sent them. The default holds
        // some 250, and the worker would then sleep on a ring that is not empty.
        let octets = (size as usize * FRAME_LEN) as i32;
        _ = sys::set_option(self, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, &octets);
        let offsets = self.make(libc::XDP_TX_RING, size)?.tx;
        // SAFETY: the ring was just made, and holds descriptors.
        let ring = unsafe { Ring::map(self, libc::XDP_PGOFF_TX_RING, &offsets, size) }?;
        Ok(TxRing { ring, umem })
    }

    pub(super) fn fill_ring(&self, umem: Umem, size: u32) -> io::Result<FillRing> {
        let (page, offsets) = (
            libc::XDP_UMEM_PGOFF_FILL_RING as i64,
            self.make(libc::XDP_UMEM_FILL_RING, size)?.fr,
        );
        // SAFETY: the ring was just made, and holds offsets.
        Ok(FillRing(
            unsafe { Ring::map(self, page, &offsets, size) }?,
            umem,
        ))
    }

    pub(super) fn completion_ring(&self, umem: Umem, size: u32) -> io::Result<CompletionRing> {
        let page = libc::XDP_UMEM_PGOFF_COMPLETION_RING as i64;
        let offsets = self.make(libc::XDP_UMEM_COMPLETION_RING, size)?.cr;
        // SAFETY: the ring was just made, and holds offsets.
        Ok(CompletionRing(
            unsafe { Ring::map(self, page, &offsets, size) }?,
            umem,
        ))
    }

    /// A socket that shares another's UMEM inherits its mode, so `mode` is for the first alone.
    pub(super) fn bind(
        &self,
        ifindex: u32,
        queue: u32,
        mode: u16,
        shared_with: Option<&Self>,
    ) -> io::Result<()> {
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: shared_with
                .map_or(mode | libc::XDP_USE_NEED_WAKEUP, |_| libc::XDP_SHARED_UMEM),
            sxdp_ifindex: ifindex,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: shared_with.map_or(0, |other| other.0.as_raw_fd() as u32),
        };
        let len = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the kernel reads `len` octets of `address`.
        sys::check(unsafe { libc::bind(self.0.as_raw_fd(), (&raw const address).cast(), len) })
            .map(drop)
    }

    /// Lets this socket's system calls run the driver, in place of its interrupts.
    pub(super) fn prefer_busy_poll(&self, budget: i32) -> io::Result<()> {
        const MICROSECONDS: i32 = 20;
        sys::set_option(self, libc::SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, &1)?;
        sys::set_option(self, libc::SOL_SOCKET, libc::SO_BUSY_POLL, &MICROSECONDS)?;
        sys::set_option(self, libc::SOL_SOCKET, libc::SO_BUSY_POLL_BUDGET, &budget)
    }

    /// Tells the kernel to look at the transmit ring. In copy mode this is what sends.
    pub(super) fn wake_tx(&self) -> io::Result<()> {
        self.0.send_with_flags(&[], libc::MSG_DONTWAIT).map(drop)
    }

    /// Tells the driver to look at the fill ring. It fails only while the link is down.
    pub(super) fn wake_rx(&self) {
        _ = self.0.recv_with_flags(&mut [], libc::MSG_DONTWAIT);
    }

    /// Frames that the kernel dropped for want of a free frame, and for want of room in the ring.
    pub(crate) fn kernel_drops(&self) -> (u64, u64) {
        sys::get_option::<libc::xdp_statistics>(self, libc::SOL_XDP, libc::XDP_STATISTICS)
            .map_or((0, 0), |statistics| {
                (statistics.rx_dropped, statistics.rx_ring_full)
            })
    }
}

pub(super) struct RxRing(Ring<libc::xdp_desc>, Umem);

impl RxRing {
    #[inline]
    pub(super) fn receive(&mut self, limit: usize, packets: &mut Vec<Packet>) -> usize {
        self.0.consume(limit, |descriptor| {
            // SAFETY: the kernel names each frame from the fill ring once.
            let frame = unsafe { self.1.reclaim(descriptor.addr) };
            let start = (descriptor.addr % FRAME_LEN as u64) as u16;
            packets.push(Packet {
                frame,
                start,
                end: start + descriptor.len as u16,
                slot: NO_SLOT,
            });
        })
    }
}

pub(super) struct TxRing {
    pub(super) ring: Ring<libc::xdp_desc>,
    umem: Umem,
}

impl TxRing {
    #[inline]
    pub(super) fn push(&mut self, packet: Packet) {
        let (start, len) = (u64::from(packet.start), packet.len() as u32);
        self.ring.push(libc::xdp_desc {
            addr: self.umem.lend(packet.frame) + start,
            len,
            options: 0,
        });
    }
}

pub(super) struct FillRing(Ring<u64>, Umem);

impl FillRing {
    /// Lends the kernel as many frames as the ring takes, and says whether it is then full.
    #[inline]
    pub(super) fn refill(&mut self, pool: &mut Pool) -> bool {
        self.0.newly_taken();
        while self.0.room() > 0
            && let Some(frame) = pool.take()
        {
            self.0.push(self.1.lend(frame));
        }
        self.0.publish();
        self.0.room() == 0
    }

    #[inline]
    pub(super) fn needs_wakeup(&self) -> bool {
        self.0.needs_wakeup()
    }
}

pub(super) struct CompletionRing(Ring<u64>, Umem);

impl CompletionRing {
    #[inline]
    pub(super) fn reap(&mut self, pool: &mut Pool) {
        self.0.consume(usize::MAX, |offset| {
            // SAFETY: the kernel names each frame from a transmit ring once.
            pool.give(unsafe { self.1.reclaim(offset) });
        });
    }
}
