//! The back ends on UDP sockets, and the sockets themselves.

mod buffer_ring;
mod listener;
mod mmsg;
mod plain;
mod senders;
mod uring;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use socket2::{Domain, SockAddr, Socket, Type};

pub(crate) use self::listener::{drain, kernel_drops, open_listener};
pub(crate) use self::plain::PlainIo;
pub(crate) use self::senders::Senders;
pub(crate) use self::uring::UringIo;
use super::{Kind, sys};
use crate::frame::Packet;
use crate::tally::DropReason;

/// A socket to send from, and where to.
pub(crate) struct SocketRoute {
    socket: Arc<Socket>,
    destination: SockAddr,
}

struct Outgoing {
    route: Arc<SocketRoute>,
    packet: Packet,
    kind: Kind,
}

/// Asked for each socket. Memory is taken only while packets are queued.
const BUFFER_OCTETS: i32 = 2 << 20;

/// It can be bound to one of the `shared` addresses even while the host lacks that.
fn udp_socket(address: SocketAddr, shared: &[IpAddr]) -> io::Result<Socket> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::DGRAM.nonblocking(),
        None,
    )?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    match address {
        _ if !shared.contains(&address.ip()) => {}
        SocketAddr::V4(_) => socket.set_freebind_v4(true)?,
        SocketAddr::V6(_) => socket.set_freebind_v6(true)?,
    }
    // Without CAP_NET_ADMIN the kernel grants what net.core.rmem_max or wmem_max allows.
    for (forced, limited) in [
        (libc::SO_RCVBUFFORCE, libc::SO_RCVBUF),
        (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF),
    ] {
        let ask = |option| sys::set_option(&socket, libc::SOL_SOCKET, option, &BUFFER_OCTETS);
        ask(forced).or_else(|_| ask(limited))?;
    }
    Ok(socket)
}

fn interface_index(name: Option<&str>) -> io::Result<u32> {
    Ok(name
        .map(nix::net::if_::if_nametoindex)
        .transpose()?
        .unwrap_or(0))
}

/// Room for a `sockaddr_in6`, the larger of the two.
type RawAddress = [u8; size_of::<libc::sockaddr_in6>()];

fn parse_address(raw: &[u8]) -> Option<SocketAddr> {
    let (&[family @ .., port_high, port_low], rest) = raw.split_first_chunk::<4>()?;
    let ip = match i32::from(u16::from_ne_bytes(family)) {
        libc::AF_INET => Ipv4Addr::from(*rest.first_chunk::<4>()?).into(),
        libc::AF_INET6 => Ipv6Addr::from(*rest.get(4..)?.first_chunk::<16>()?).into(),
        _ => return None,
    };
    Some(SocketAddr::new(
        ip,
        u16::from_be_bytes([port_high, port_low]),
    ))
}

fn send_failure(error: &io::Error) -> DropReason {
    match error.raw_os_error() {
        Some(libc::EAGAIN | libc::ENOBUFS) => DropReason::TxFull,
        Some(libc::ENETUNREACH | libc::EHOSTUNREACH | libc::ENETDOWN) => DropReason::NoNextHop,
        _ => DropReason::TxFailed,
    }
}
