//! Our end of a ring that is shared with the kernel (Documentation/networking/af_xdp.rst).

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicU32, Ordering};

/// A ring of `T`, which is plain integers. A value is used only to produce or only to consume.
///
/// Both indices count up without end, modulo 2^32.
pub(super) struct Ring<T> {
    producer: &'static AtomicU32,
    consumer: &'static AtomicU32,
    flags: &'static AtomicU32,
    entries: *mut T,
    size: u32,
    /// Our own index, which may be ahead of what the kernel has been told.
    ours: u32,
    /// The kernel's index when we last looked; only a producer keeps it.
    theirs: u32,
    mapping: Option<(*mut libc::c_void, usize)>,
}

// SAFETY: no other thread of ours has the entries, and the indices are atomics.
unsafe impl<T> Send for Ring<T> {}

impl<T> Drop for Ring<T> {
    fn drop(&mut self) {
        if let Some((base, len)) = self.mapping {
            // SAFETY: the references into the mapping are private to this value.
            unsafe { libc::munmap(base, len) };
        }
    }
}

impl<T: Copy> Ring<T> {
    /// # Safety
    /// `socket` has a ring of `size` entries of `T` at `page_offset`, laid out as `offsets` says,
    /// and it has not been mapped before.
    pub(super) unsafe fn map(
        socket: &impl AsFd,
        page_offset: i64,
        offsets: &libc::xdp_ring_offset,
        size: u32,
    ) -> io::Result<Self> {
        let len = offsets.desc as usize + size as usize * size_of::<T>();
        let (access, flags) = (
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_SHARED | libc::MAP_POPULATE,
        );
        let fd = socket.as_fd().as_raw_fd();
        // SAFETY: a new mapping touches no existing memory.
        let base = unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags, fd, page_offset) };
        if base == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the kernel puts an aligned word at each of these offsets, and uses it atomically.
        let word =
            |offset: u64| unsafe { AtomicU32::from_ptr(base.byte_add(offset as usize).cast()) };
        Ok(Self {
            producer: word(offsets.producer),
            consumer: word(offsets.consumer),
            flags: word(offsets.flags),
            entries: base.wrapping_byte_add(offsets.desc as usize).cast(),
            size,
            ours: 0,
            theirs: 0,
            mapping: Some((base, len)),
        })
    }

    #[inline]
    fn entry(&self, index: u32) -> *mut T {
        self.entries
            .wrapping_add((index & (self.size - 1)) as usize)
    }

    /// Whether the kernel wants a system call before it looks at this ring again.
    #[inline]
    pub(super) fn needs_wakeup(&self) -> bool {
        // The flag must be read after our index has been written, or both sides could go to sleep.
        std::sync::atomic::fence(Ordering::SeqCst);
        self.flags.load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// Producer: how many entries the kernel has taken since the last call.
    #[inline]
    pub(super) fn newly_taken(&mut self) -> usize {
        let earlier = std::mem::replace(&mut self.theirs, self.consumer.load(Ordering::Acquire));
        self.theirs.wrapping_sub(earlier) as usize
    }

    /// Producer: how many entries were free at the last [`Self::newly_taken`], less those pushed.
    #[inline]
    pub(super) fn room(&self) -> usize {
        (self.size - self.ours.wrapping_sub(self.theirs)) as usize
    }

    /// Producer: the kernel sees the entry after [`Self::publish`].
    #[inline]
    pub(super) fn push(&mut self, entry: T) {
        assert!(self.room() > 0, "the caller checks for room");
        // SAFETY: the entry is in the mapping, and the kernel has finished with it.
        unsafe { self.entry(self.ours).write(entry) };
        self.ours = self.ours.wrapping_add(1);
    }

    #[inline]
    pub(super) fn publish(&self) {
        self.producer.store(self.ours, Ordering::Release);
    }

    /// Consumer: takes up to `limit` entries, and says how many.
    #[inline]
    pub(super) fn consume(&mut self, limit: usize, mut take: impl FnMut(T)) -> usize {
        let count = (self
            .producer
            .load(Ordering::Acquire)
            .wrapping_sub(self.ours) as usize)
            .min(limit);
        for _ in 0..count {
            // SAFETY: the entry is in the mapping, and the kernel has finished writing it.
            take(unsafe { self.entry(self.ours).read() });
            self.ours = self.ours.wrapping_add(1);
        }
        if count > 0 {
            self.consumer.store(self.ours, Ordering::Release);
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    #[test]
    fn behaves_like_a_queue_across_the_wrap_of_its_indices() {
        let mut rng = fastrand::Rng::with_seed(32);
        for start in [0, u32::MAX - 500, u32::MAX - 7, u32::MAX] {
            let word = |value| &*Box::leak(Box::new(AtomicU32::new(value)));
            let (producer, consumer, flags) = (word(start), word(start), word(0));
            let mut memory = [0_u64; 16];
            let entries = memory.as_mut_ptr();
            let end = || Ring {
                producer,
                consumer,
                flags,
                entries,
                size: 16,
                ours: start,
                theirs: start,
                mapping: None,
            };
            let (mut writer, mut reader, mut model) = (end(), end(), VecDeque::new());
            for _ in 0..2000 {
                for _ in 0..rng.usize(..=writer.room()) {
                    model.push_back(rng.u64(..));
                    writer.push(*model.back().unwrap());
                }
                writer.publish();
                let (limit, held) = (rng.usize(..20), model.len());
                let taken =
                    reader.consume(limit, |entry| assert_eq!(Some(entry), model.pop_front()));
                assert_eq!((taken, writer.newly_taken()), (limit.min(held), taken));
                assert_eq!(writer.room(), 16 - model.len());
            }
        }
    }
}
