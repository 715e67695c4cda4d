//! Joining a group by source (RFC 3678 5.1), which no safe wrapper offers for IPv6.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use socket2::{SockAddr, Socket};

fn storage(address: IpAddr) -> libc::sockaddr_storage {
    let mut storage = SockAddr::from(SocketAddr::new(address, 0)).as_storage();
    // SAFETY: socket2's storage is this platform's `sockaddr_storage`, and is fully initialised.
    *unsafe { storage.view_as::<libc::sockaddr_storage>() }
}

/// Joins `group` for what `source` sends. An `interface` of 0 lets the routing table choose.
pub(crate) fn join_source(
    socket: &Socket,
    group: IpAddr,
    source: IpAddr,
    interface: u32,
) -> io::Result<()> {
    let request = libc::group_source_req {
        gsr_interface: interface,
        gsr_group: storage(group),
        gsr_source: storage(source),
    };
    let level = match group {
        IpAddr::V4(_) => libc::IPPROTO_IP,
        IpAddr::V6(_) => libc::IPPROTO_IPV6,
    };
    let (option, length) = (libc::MCAST_JOIN_SOURCE_GROUP, size_of_val(&request) as _);
    let value = (&raw const request).cast();
    // SAFETY: `value` and `length` describe `request`, which outlives the call.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, value, length) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
