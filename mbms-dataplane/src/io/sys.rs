//! Socket options and system calls that no crate wraps.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use nix::sys::time::TimeSpec;

/// A C struct or integer for which all bit patterns are valid.
///
/// # Safety
/// The type holds only integers, and arrays and structs of them.
pub(crate) unsafe trait Plain: Copy {
    fn zeroed() -> Self {
        // SAFETY: all bit patterns are valid.
        unsafe { std::mem::zeroed() }
    }
}

macro_rules! plain {
    ($($type:ty),*) => {
        // SAFETY: each is integers only, as the kernel's headers define it.
        $(unsafe impl Plain for $type {})*
    };
}

plain!(
    i32,
    u32,
    libc::xdp_umem_reg,
    libc::xdp_mmap_offsets,
    libc::xdp_statistics,
    libc::sockaddr_xdp
);
plain!(
    libc::ip_mreqn,
    libc::group_req,
    libc::group_source_req,
    libc::sockaddr_storage
);

// SAFETY: an array adds nothing to its elements.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}

pub(crate) fn check(result: i32) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

pub(crate) fn set_option<T: Plain>(
    fd: &impl AsFd,
    level: i32,
    name: i32,
    value: &T,
) -> io::Result<()> {
    let (value, len) = (
        std::ptr::from_ref(value).cast(),
        size_of::<T>() as libc::socklen_t,
    );
    // SAFETY: the kernel reads `len` octets of `value`.
    check(unsafe { libc::setsockopt(fd.as_fd().as_raw_fd(), level, name, value, len) }).map(drop)
}

/// What the kernel does not fill in is zero.
pub(crate) fn get_option<T: Plain>(fd: &impl AsFd, level: i32, name: i32) -> io::Result<T> {
    let (mut value, mut len) = (T::zeroed(), size_of::<T>() as libc::socklen_t);
    let fd = fd.as_fd().as_raw_fd();
    // SAFETY: the kernel writes at most `len` octets of `value`, for which any are valid.
    check(unsafe { libc::getsockopt(fd, level, name, (&raw mut value).cast(), &raw mut len) })?;
    Ok(value)
}

pub(crate) fn storage(address: std::net::SocketAddr) -> libc::sockaddr_storage {
    let mut storage = socket2::SockAddr::from(address).as_storage();
    // SAFETY: socket2's storage is a `sockaddr_storage`.
    *unsafe { storage.view_as::<libc::sockaddr_storage>() }
}

/// Runs one of ethtool's "get" commands, whose struct is at most `N` words with the command first.
///
/// # Safety
/// The struct that the kernel writes for `command` fits in `N` words.
pub(crate) unsafe fn ethtool<const N: usize>(
    interface: &str,
    command: u32,
) -> io::Result<[u32; N]> {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None)?;
    let mut words = [0; N];
    words[0] = command;
    let mut name = [0; libc::IFNAMSIZ];
    for (to, from) in name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = from as libc::c_char;
    }
    let ifr_ifru = libc::__c_anonymous_ifr_ifru {
        ifru_data: words.as_mut_ptr().cast(),
    };
    let mut request = libc::ifreq {
        ifr_name: name,
        ifr_ifru,
    };
    // SAFETY: the name ends in a zero, and the caller vouches for the size of `words`.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })?;
    Ok(words)
}

/// `ppoll` with a list that is allocated once.
#[derive(Default)]
pub(crate) struct PollSet(Vec<libc::pollfd>);

impl PollSet {
    /// Until one of `fds` is readable. Never until it is writable: that is nearly always.
    pub(crate) fn sleep<'a>(
        &mut self,
        fds: impl Iterator<Item = BorrowedFd<'a>>,
        timeout: Duration,
    ) -> io::Result<()> {
        self.0.clear();
        self.0.extend(fds.map(|fd| libc::pollfd {
            fd: fd.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        }));
        let (timeout, no_mask) = (TimeSpec::from(timeout), std::ptr::null());
        let (list, len) = (self.0.as_mut_ptr(), self.0.len() as _);
        // SAFETY: the kernel stays within the list, and only reads the timeout.
        match check(unsafe { libc::ppoll(list, len, timeout.as_ref(), no_mask) }) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
            _ => Ok(()),
        }
    }

    pub(crate) fn is_last_readable(&self) -> bool {
        self.0.last().is_some_and(|last| last.revents != 0)
    }
}
