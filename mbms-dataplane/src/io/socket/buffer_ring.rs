//! io_uring's ring of provided buffers, filled with frames.

#![allow(unsafe_code)]

use std::io;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

use super::RawAddress;
use crate::frame::{self, FRAME_LEN, Frame, HEADROOM};
use crate::pool::Pool;

pub(super) const GROUP: u16 = 0;
/// Where a buffer starts in its frame. The kernel writes an `io_uring_recvmsg_out` of four words
/// and the sender's address before the payload, which then starts where all payloads do.
pub(super) const BUFFER_START: usize = HEADROOM - 16 - size_of::<RawAddress>();

pub(super) struct BufferRing {
    entries: *mut BufRingEntry,
    tail: u16,
    /// By buffer id. The kernel may write to these at any time.
    lent: Box<[Option<Frame>]>,
    vacant: Vec<u16>,
}

// SAFETY: `entries` is a mapping that only this value and the kernel use.
unsafe impl Send for BufferRing {}

impl BufferRing {
    /// `size` is a power of two.
    pub(super) fn register(ring: &IoUring, size: u16) -> io::Result<Self> {
        let memory = frame::map_for_ever(usize::from(size) * size_of::<BufRingEntry>(), 0)?;
        let entries = memory.as_mut_ptr().cast::<BufRingEntry>();
        // SAFETY: the mapping is page-aligned, holds `size` entries, and is never unmapped.
        unsafe {
            ring.submitter()
                .register_buf_ring_with_flags(entries as u64, size, GROUP, 0)
        }?;
        let lent = (0..size).map(|_| None).collect();
        Ok(Self {
            entries,
            tail: 0,
            lent,
            vacant: (0..size).collect(),
        })
    }

    /// Lends frames to the kernel, until the ring is only `short_by` from full.
    pub(super) fn refill(&mut self, short_by: usize, pool: &mut Pool) {
        while self.vacant.len() > short_by
            && let Some(mut frame) = pool.take()
        {
            let id = self.vacant.pop().expect("there is a vacancy");
            // SAFETY: the index is within the ring, and with an id vacant the kernel has read it.
            let entry = unsafe { &mut *self.entries.add(usize::from(self.tail) % self.lent.len()) };
            entry.set_addr(
                frame.bytes_mut()[BUFFER_START..]
                    .as_mut_ptr()
                    .expose_provenance() as u64,
            );
            entry.set_len((FRAME_LEN - BUFFER_START) as u32);
            entry.set_bid(id);
            self.lent[usize::from(id)] = Some(frame);
            self.tail = self.tail.wrapping_add(1);
        }
        // SAFETY: the tail is an aligned field of the first entry, which the kernel only reads.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(self.entries).cast_mut()) };
        tail.store(self.tail, Ordering::Release);
    }

    /// Takes back the buffer that a completion names.
    pub(super) fn take(&mut self, id: u16) -> Option<Frame> {
        let frame = self.lent.get_mut(usize::from(id))?.take()?;
        self.vacant.push(id);
        Some(frame)
    }

    /// How many buffers the kernel has.
    pub(super) fn lent(&self) -> usize {
        self.lent.len() - self.vacant.len()
    }
}
