//! A bare AF_XDP socket, for the generator and the baseline. It shares no code with the data
//! plane's, so that a slowness there cannot hide in both sides of a ratio.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use mbms_api::CopyMode;
use socket2::{Domain, Socket, Type};

use super::sys::{self, Mapping};

pub(crate) const FRAME_LEN: usize = 2048;
/// The data plane's default.
pub(crate) const RING_SIZE: usize = 2048;

/// Entries of `WORDS` words: a frame's offset, and in a ring of descriptors its length.
pub(crate) struct Ring<const WORDS: usize> {
    memory: Mapping,
    /// Where the producer's index, the consumer's, the entries and the flags lie.
    offsets: [usize; 4],
    ours: u32,
}

impl<const WORDS: usize> Ring<WORDS> {
    fn map(socket: &Socket, page: i64, offsets: &[u64]) -> io::Result<Self> {
        let offsets: [usize; 4] = std::array::from_fn(|index| offsets[index] as usize);
        Ok(Self {
            memory: Mapping::new(offsets[2] + RING_SIZE * 8 * WORDS, Some((socket, page)))?,
            offsets,
            ours: 0,
        })
    }

    #[inline]
    fn next_entry(&mut self) -> &mut [u8] {
        let index = self.ours as usize % RING_SIZE;
        self.ours = self.ours.wrapping_add(1);
        (self.memory).part(self.offsets[2] + index * 8 * WORDS, 8 * WORDS)
    }

    /// Producer: the entries that the kernel has not taken.
    #[inline]
    pub(crate) fn queued(&self) -> usize {
        let consumer = self.memory.word(self.offsets[1]).load(Acquire);
        self.ours.wrapping_sub(consumer) as usize
    }

    /// Producer: takes from `entries` as many as fit.
    #[inline]
    pub(crate) fn produce(&mut self, entries: impl Iterator<Item = [u64; WORDS]>) {
        for entry in entries.take(RING_SIZE - self.queued()) {
            let octets = entry.map(u64::to_ne_bytes);
            self.next_entry().copy_from_slice(octets.as_flattened());
        }
        self.memory.word(self.offsets[0]).store(self.ours, Release);
    }

    #[inline]
    pub(crate) fn consume(&mut self, limit: usize, mut take: impl FnMut([u64; WORDS])) {
        let producer = self.memory.word(self.offsets[0]).load(Acquire);
        let count = limit.min(producer.wrapping_sub(self.ours) as usize);
        for _ in 0..count {
            let words = self.next_entry().as_chunks().0;
            take(std::array::from_fn(|index| {
                u64::from_ne_bytes(words[index])
            }));
        }
        if count > 0 {
            self.memory.word(self.offsets[1]).store(self.ours, Release);
        }
    }

    #[inline]
    pub(crate) fn needs_wakeup(&self) -> bool {
        self.memory.word(self.offsets[3]).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }
}

/// The memory of `frames` frames, and the offset of each.
pub(crate) fn umem(frames: usize) -> io::Result<(Mapping, Vec<u64>)> {
    let offsets = (0..frames).map(|index| (index * FRAME_LEN) as u64);
    Ok((Mapping::new(frames * FRAME_LEN, None)?, offsets.collect()))
}

/// Where a socket's frames lie.
pub(crate) enum Frames<'a> {
    Own(&'a Mapping, CopyMode),
    SharedWith(&'a Xsk),
}

pub(crate) struct Xsk {
    pub(crate) rx: Ring<2>,
    pub(crate) tx: Ring<2>,
    pub(crate) fill: Ring<1>,
    pub(crate) completion: Ring<1>,
    pub(crate) socket: Socket,
}

impl Xsk {
    pub(crate) fn bind(ifindex: u32, queue: u32, frames: Frames<'_>) -> io::Result<Self> {
        let socket = Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)?;
        let (flags, shared) = match frames {
            Frames::SharedWith(other) => (libc::XDP_SHARED_UMEM, other.socket.as_raw_fd()),
            Frames::Own(umem, mode) => {
                let [address, len] = umem.extent();
                // The start of `struct xdp_umem_reg`, on a little-endian machine.
                let request = [address, len, FRAME_LEN as u64];
                sys::set_option(&socket, libc::SOL_XDP, libc::XDP_UMEM_REG, &request)?;
                match mode {
                    CopyMode::ZeroCopy => (libc::XDP_USE_NEED_WAKEUP | libc::XDP_ZEROCOPY, 0),
                    _ => (libc::XDP_USE_NEED_WAKEUP | libc::XDP_COPY, 0),
                }
            }
        };
        for ring in [
            libc::XDP_RX_RING,
            libc::XDP_TX_RING,
            libc::XDP_UMEM_FILL_RING,
            libc::XDP_UMEM_COMPLETION_RING,
        ] {
            sys::set_option(&socket, libc::SOL_XDP, ring, &(RING_SIZE as u32))?;
        }
        let octets = (RING_SIZE * FRAME_LEN) as i32;
        sys::set_option(&socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, &octets)?;
        let offsets: [u64; 16] = sys::get_option(&socket, libc::SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        let pages = [
            libc::XDP_UMEM_PGOFF_FILL_RING as i64,
            libc::XDP_UMEM_PGOFF_COMPLETION_RING as i64,
        ];
        let xsk = Self {
            rx: Ring::map(&socket, libc::XDP_PGOFF_RX_RING, &offsets)?,
            tx: Ring::map(&socket, libc::XDP_PGOFF_TX_RING, &offsets[4..])?,
            fill: Ring::map(&socket, pages[0], &offsets[8..])?,
            completion: Ring::map(&socket, pages[1], &offsets[12..])?,
            socket,
        };
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: flags,
            sxdp_ifindex: ifindex,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: shared as u32,
        };
        // The queue stays busy for a moment after its last user has gone.
        for _ in 0..1000 {
            match sys::bind(&xsk.socket, &address) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                    std::thread::sleep(Duration::from_millis(5));
                }
                result => return result.map(|()| xsk),
            }
        }
        Err(io::ErrorKind::ResourceBusy.into())
    }

    /// Has the kernel send what is queued, and frees what it has sent.
    #[inline]
    pub(crate) fn send(&mut self, free: &mut Vec<u64>) {
        if self.tx.queued() > 0 && self.tx.needs_wakeup() {
            // What is refused is missing at the sink.
            _ = self.socket.send_with_flags(&[], libc::MSG_DONTWAIT);
        }
        let start_of = |[offset]: [u64; 1]| offset - offset % FRAME_LEN as u64;
        (self.completion).consume(RING_SIZE, |entry| free.push(start_of(entry)));
    }
}
