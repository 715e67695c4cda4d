//! The socket on which a flow receives.

use std::io;
use std::mem::MaybeUninit;
use std::net::{IpAddr, SocketAddr};

use mbms_api::Input;
use socket2::Socket;

use super::{interface_index, udp_socket};
use crate::io::sys::{self, Plain};

/// A socket bound to a flow's input, and a member of its group if it is one.
///
/// `shares_port` lets it have the port of one of our sending sockets. The kernel then delivers to
/// this socket, since it is bound at least as narrowly, and later.
pub(crate) fn open_listener(
    input: &Input,
    shared: &[IpAddr],
    shares_port: bool,
) -> io::Result<Socket> {
    let socket = udp_socket(input.address, shared)?;
    let is_group = input.address.ip().is_multicast();
    socket.set_reuse_address(is_group || shares_port)?;
    socket.bind(&input.address.into())?;
    socket.set_reuse_address(is_group)?;
    if is_group {
        join(&socket, input)?;
    }
    Ok(socket)
}

/// RFC 3678 5.1.
fn join(socket: &Socket, input: &Input) -> io::Result<()> {
    let interface = interface_index(input.interface.as_deref())?;
    let group = sys::storage(input.address);
    let level = if input.address.is_ipv4() {
        socket.set_multicast_all_v4(false)?;
        libc::IPPROTO_IP
    } else {
        socket.set_multicast_all_v6(false)?;
        libc::IPPROTO_IPV6
    };
    let mut senders: Vec<_> = input
        .senders
        .iter()
        .filter(|net| net.addr().is_ipv4() == input.address.is_ipv4())
        .collect();
    senders.sort();
    senders.dedup();
    if senders
        .iter()
        .any(|net| net.prefix_len() < net.max_prefix_len())
    {
        let mut request = libc::group_req::zeroed();
        (request.gr_interface, request.gr_group) = (interface, group);
        return sys::set_option(socket, level, libc::MCAST_JOIN_GROUP, &request);
    }
    for sender in &senders {
        let mut request = libc::group_source_req::zeroed();
        (request.gsr_interface, request.gsr_group) = (interface, group);
        request.gsr_source = sys::storage((sender.addr(), 0).into());
        sys::set_option(socket, level, libc::MCAST_JOIN_SOURCE_GROUP, &request)?;
    }
    if let ([sender], Some(port)) = (senders.as_slice(), input.source_port) {
        // Only saves the kernel from copying other flows' packets here: the worker checks the port.
        _ = socket.connect(&SocketAddr::new(sender.addr(), port).into());
    }
    Ok(())
}

/// The datagrams that the kernel dropped at a socket: its buffer was full, or a checksum wrong.
pub(crate) fn kernel_drops(socket: &Socket) -> u64 {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    sys::get_option::<[u32; DROPS + 1]>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO)
        .map_or(0, |info| info[DROPS].into())
}

/// Empties a socket that is about to be closed, and says how many datagrams it held.
pub(crate) fn drain(socket: &Socket) -> u64 {
    // More than the buffer holds, so that a sender cannot keep us here.
    const ENOUGH: usize = 16_384;
    (0..ENOUGH)
        .take_while(|_| socket.recv(&mut [MaybeUninit::uninit()]).is_ok())
        .count() as u64
}
