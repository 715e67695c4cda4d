//! Socket options, addresses and mappings that no crate wraps.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicU32;

use socket2::Socket;

pub(crate) fn check<T: TryInto<usize>>(result: T) -> io::Result<usize> {
    result.try_into().map_err(|_| io::Error::last_os_error())
}

pub(crate) fn set_option<T>(socket: &Socket, level: i32, name: i32, value: &T) -> io::Result<()> {
    let (value, len) = (std::ptr::from_ref(value).cast(), size_of::<T>() as u32);
    // SAFETY: the kernel only reads `value`, and only `len` octets of it.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) }).map(drop)
}

/// An option that is `N` words.
pub(super) fn get_option<const N: usize>(
    socket: &Socket,
    level: i32,
    name: i32,
) -> io::Result<[u64; N]> {
    let (mut words, mut len, fd) = ([0; N], 8 * N as u32, socket.as_raw_fd());
    // SAFETY: the kernel writes at most `len` octets of `words`.
    check(unsafe { libc::getsockopt(fd, level, name, words.as_mut_ptr().cast(), &raw mut len) })?;
    Ok(words)
}

pub(super) fn bind<T>(socket: &Socket, address: &T) -> io::Result<()> {
    let (address, len) = (std::ptr::from_ref(address).cast(), size_of::<T>() as u32);
    // SAFETY: the kernel only reads `address`, and only `len` octets of it.
    check(unsafe { libc::bind(socket.as_raw_fd(), address, len) }).map(drop)
}

/// Memory that is shared with the kernel. A part is touched only while the rings say that it is ours.
pub(crate) struct Mapping {
    base: *mut u8,
    len: usize,
}

// SAFETY: no other thread of ours has the pointer.
unsafe impl Send for Mapping {}
// SAFETY: a shared reference gives only atomics.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// A socket's ring at an offset, or else plain memory.
    pub(super) fn new(len: usize, ring: Option<(&Socket, i64)>) -> io::Result<Self> {
        let (fd, offset, flags) = match ring {
            Some((socket, offset)) => (socket.as_raw_fd(), offset, libc::MAP_SHARED),
            None => (-1, 0, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS),
        };
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new mapping touches no existing memory.
        let base = unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags, fd, offset) };
        if base == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the advice changes no contents. The data plane gives the same.
        unsafe { libc::madvise(base, len, libc::MADV_HUGEPAGE) };
        let base = base.cast();
        Ok(Self { base, len })
    }

    pub(super) fn extent(&self) -> [u64; 2] {
        [self.base.expose_provenance() as u64, self.len as u64]
    }

    #[inline]
    pub(crate) fn part(&mut self, offset: usize, len: usize) -> &mut [u8] {
        assert!(offset + len <= self.len);
        // SAFETY: the part lies in the mapping, and the kernel has handed it over.
        unsafe { std::slice::from_raw_parts_mut(self.base.add(offset), len) }
    }

    #[inline]
    pub(super) fn word(&self, offset: usize) -> &AtomicU32 {
        assert!(offset + 4 <= self.len && offset.is_multiple_of(4));
        // SAFETY: the word is aligned, lies in the mapping, and the kernel uses it atomically.
        unsafe { AtomicU32::from_ptr(self.base.add(offset).cast()) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: no reference into the mapping outlives this value.
        unsafe { libc::munmap(self.base.cast(), self.len) };
    }
}
