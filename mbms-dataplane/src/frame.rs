//! Packet memory: one mapping, cut into frames that each have one owner.
//!
//! The mapping is never unmapped, because the kernel may write to lent frames until the process
//! ends. That is also what lets a frame be a plain `'static` reference.

#![allow(unsafe_code)]

use std::io;
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Context;
use mbms_wire::Simd;

use crate::config::Want;

pub(crate) const FRAME_LEN: usize = 2048;
/// Where received data starts in a frame. XDP leaves this much, and the other back ends follow.
pub(crate) const HEADROOM: usize = 256;
const HUGE_PAGE: usize = 2 << 20;

static LEAKED: AtomicU64 = AtomicU64::new(0);

/// How many frames were dropped instead of being returned to a pool or lent to the kernel.
pub(crate) fn leaked() -> u64 {
    LEAKED.load(Ordering::Relaxed)
}

/// Memory that has been mapped for the rest of the process's life.
pub(crate) fn map_for_ever(len: usize, flags: i32) -> io::Result<&'static mut [u8]> {
    let flags = flags | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: a new anonymous mapping touches no existing memory.
    let base = unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags, -1, 0) };
    if base == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the mapping is `len` zeroed octets that nothing else refers to.
    Ok(unsafe { std::slice::from_raw_parts_mut(base.cast(), len) })
}

/// Where the frames lie.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Umem {
    pub(crate) base: usize,
    pub(crate) len: usize,
    pub(crate) huge_pages: bool,
}

impl Umem {
    /// Maps at least `frames` frames, and hands all of them over.
    pub(crate) fn map(frames: usize, huge_pages: Want) -> anyhow::Result<(Self, Vec<Frame>)> {
        let len = (frames * FRAME_LEN).next_multiple_of(HUGE_PAGE);
        let huge = || map_for_ever(len, libc::MAP_HUGETLB | libc::MAP_HUGE_2MB);
        let huge = match huge_pages {
            Want::Off => None,
            Want::Prefer => huge().ok(),
            Want::Require => Some(huge().with_context(|| {
                let pages = len / HUGE_PAGE;
                format!(
                    "huge pages are required, but {pages} of 2 MiB are not free (vm.nr_hugepages)"
                )
            })?),
        };
        let is_huge = huge.is_some();
        let memory = match huge {
            Some(memory) => memory,
            None => map_for_ever(len, 0)
                .with_context(|| format!("cannot map {len} octets of frames"))?,
        };
        if !is_huge && huge_pages == Want::Prefer {
            // SAFETY: the advice changes no contents. Transparent huge pages are the next best.
            unsafe { libc::madvise(memory.as_mut_ptr().cast(), len, libc::MADV_HUGEPAGE) };
        }
        // Fault the pages in now rather than under the first packets.
        memory.iter_mut().step_by(4096).for_each(|octet| *octet = 1);
        let base = memory.as_mut_ptr().expose_provenance();
        let frames = memory.as_chunks_mut().0.iter_mut().map(Frame).collect();
        Ok((
            Self {
                base,
                len,
                huge_pages: is_huge,
            },
            frames,
        ))
    }

    /// Gives a frame up to the kernel, which knows it by its offset.
    #[inline]
    pub(crate) fn lend(self, frame: Frame) -> u64 {
        (ManuallyDrop::new(frame).0.as_mut_ptr().expose_provenance() - self.base) as u64
    }

    /// Takes back the frame that holds `offset`.
    ///
    /// # Safety
    /// The frame was lent, the kernel has returned it, and it has not been taken back since.
    #[inline]
    pub(crate) unsafe fn reclaim(self, offset: u64) -> Frame {
        let start = offset as usize & !(FRAME_LEN - 1);
        assert!(
            start < self.len,
            "the kernel returned a frame outside the UMEM"
        );
        // SAFETY: the frame lies in the mapping, and the caller says that it has no other owner.
        Frame(unsafe { &mut *std::ptr::with_exposed_provenance_mut(self.base + start) })
    }
}

/// The right to use one frame.
pub(crate) struct Frame(&'static mut [u8; FRAME_LEN]);

impl Frame {
    #[inline]
    pub(crate) fn bytes_mut(&mut self) -> &mut [u8; FRAME_LEN] {
        self.0
    }

    /// Starts to load the cache lines that a voice packet takes when it arrives.
    #[inline]
    pub(crate) fn prefetch_arrival(&self) {
        (0..3).for_each(|line| Simd::prefetch(&self.0[HEADROOM + 64 * line]));
    }

    /// The same for a closing PDU and its headers.
    #[inline]
    pub(crate) fn prefetch_closing(&self) {
        Simd::prefetch(&self.0[HEADROOM - 1]);
        Simd::prefetch(&self.0[HEADROOM]);
    }

    /// Tells this frame from every other.
    pub(crate) fn id(&self) -> usize {
        self.0.as_ptr().addr()
    }
}

impl Drop for Frame {
    #[cold]
    fn drop(&mut self) {
        LEAKED.fetch_add(1, Ordering::Relaxed);
    }
}

/// A frame, and the part of it that is in use. Headers come and go by moving `start`.
pub(crate) struct Packet {
    pub(crate) frame: Frame,
    pub(crate) start: u16,
    pub(crate) end: u16,
    /// The flow's slot in its worker, once that is known.
    pub(crate) slot: u32,
}

impl Packet {
    /// `len` octets after the headroom.
    #[inline]
    pub(crate) fn new(frame: Frame, len: usize, slot: u32) -> Self {
        Self {
            frame,
            start: HEADROOM as u16,
            end: (HEADROOM + len).min(FRAME_LEN) as u16,
            slot,
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        usize::from(self.end - self.start)
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.frame.0[self.start.into()..self.end.into()]
    }

    /// The packet with all that precedes it in the frame, and where it starts in that.
    #[inline]
    pub(crate) fn with_headroom(&mut self) -> (&mut [u8], usize) {
        (&mut self.frame.0[..self.end.into()], self.start.into())
    }

    /// Keeps the `len` octets that follow the first `skipped`.
    #[inline]
    pub(crate) fn narrow(&mut self, skipped: usize, len: usize) {
        self.start += skipped as u16;
        self.end = self.start + len as u16;
    }

    #[inline]
    pub(crate) fn prepend<const N: usize>(&mut self, header: [u8; N]) {
        self.start -= N as u16;
        self.frame.0[self.start.into()..][..N].copy_from_slice(&header);
    }
}
