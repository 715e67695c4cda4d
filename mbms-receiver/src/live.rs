//! The datagrams that arrive on UDP sockets.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use crate::{Arrival, multicast};

const RECEIVE_BUFFER: usize = 8 << 20;
/// The most datagrams taken from one socket before the others get their turn.
const BATCH: usize = 256;

/// How multicast groups are joined: start from `default`, then set fields.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Membership {
    /// The senders to join. A source-specific group needs one of its IP version.
    pub sources: Vec<IpAddr>,
    /// The interface, where the routing table should not decide.
    pub interface: Option<String>,
}

/// An address cannot be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct ListenError {
    address: SocketAddr,
    cause: io::Error,
}

struct Listener {
    socket: Socket,
    address: SocketAddr,
    drops: u32,
}

/// A set of UDP sockets. Arrivals bear the kernel's time, so a busy receiver calls nothing late.
pub struct Live {
    epoll: Epoll,
    listeners: Vec<Listener>,
    events: Vec<EpollEvent>,
    buffer: Vec<u8>,
}

impl Live {
    /// A set without sockets. It raises the process's limit on open files as far as allowed.
    pub fn new() -> io::Result<Self> {
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
        Ok(Self {
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            listeners: Vec::new(),
            events: vec![EpollEvent::empty(); 1024],
            buffer: vec![0; u16::MAX.into()],
        })
    }

    /// Listens on an address of this host, or joins a group. Returns the address with its port.
    pub fn listen(
        &mut self,
        address: SocketAddr,
        membership: &Membership,
    ) -> Result<SocketAddr, ListenError> {
        let mut add = || {
            let socket = open(address, membership)?;
            let address = socket.local_addr()?.as_socket().unwrap_or(address);
            let event = EpollEvent::new(EpollFlags::EPOLLIN, self.listeners.len() as u64);
            self.epoll.add(&socket, event)?;
            self.listeners.push(Listener {
                socket,
                address,
                drops: 0,
            });
            Ok(address)
        };
        add().map_err(|cause| ListenError { address, cause })
    }

    /// Waits for datagrams, for `timeout` at most, and passes some on. Returns whether that was
    /// all there were.
    pub fn poll(
        &mut self,
        timeout: Duration,
        mut take: impl FnMut(&Arrival<'_>),
    ) -> io::Result<bool> {
        let timeout = EpollTimeout::try_from(timeout).unwrap_or(EpollTimeout::MAX);
        let ready = match self.epoll.wait(&mut self.events, timeout) {
            Err(Errno::EINTR) => return Ok(false),
            other => other?,
        };
        let mut drained = ready < self.events.len();
        for event in &self.events[..ready] {
            let listener = &mut self.listeners[event.data() as usize];
            let mut batch = 0..BATCH;
            while batch.next().is_some() && listener.receive(&mut self.buffer, &mut take)? {}
            drained &= !batch.is_empty();
        }
        Ok(drained)
    }

    /// Datagrams that the kernel dropped at these sockets. They count as lost, but not by the
    /// network's fault.
    pub fn drops(&self) -> u64 {
        self.listeners.iter().map(|it| u64::from(it.drops)).sum()
    }
}

impl Listener {
    /// Passes on one datagram, and returns whether there was one.
    fn receive(&mut self, buffer: &mut [u8], take: impl FnOnce(&Arrival<'_>)) -> io::Result<bool> {
        let mut control = nix::cmsg_space!(libc::timespec, u32);
        let parts = &mut [IoSliceMut::new(buffer)];
        let (socket, flags) = (self.socket.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
        let message = match recvmsg::<SockaddrStorage>(socket, parts, Some(&mut control), flags) {
            Err(Errno::EAGAIN | Errno::EINTR) => return Ok(false),
            other => other?,
        };
        let mut time = Duration::ZERO;
        for item in message.cmsgs()? {
            match item {
                ControlMessageOwned::ScmTimestampns(stamp) => time = stamp.into(),
                ControlMessageOwned::RxqOvfl(drops) => self.drops = drops,
                _ => {}
            }
        }
        let source = message.address.and_then(|address| {
            let v4 = address.as_sockaddr_in().map(|it| IpAddr::V4(it.ip()));
            v4.or_else(|| Some(IpAddr::V6(address.as_sockaddr_in6()?.ip()).to_canonical()))
        });
        let len = message.bytes;
        take(&Arrival {
            time,
            source: source.ok_or(io::ErrorKind::InvalidData)?,
            destination: self.address,
            payload: &buffer[..len],
        });
        Ok(true)
    }
}

fn open(mut address: SocketAddr, membership: &Membership) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER))?;
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    setsockopt(&socket, sockopt::RxqOvfl, &1)?;
    let group = address.ip();
    if !group.is_multicast() {
        socket.bind(&address.into())?;
        return Ok(socket);
    }

    let interface = match &membership.interface {
        None => 0,
        Some(name) => nix::net::if_::if_nametoindex(name.as_str())
            .map_err(|_| io::Error::other(format!("there is no interface {name}")))?,
    };
    if let SocketAddr::V6(address) = &mut address {
        address.set_scope_id(interface);
    }
    // Bound to the group, the socket gets no other group's datagrams, and may share the port.
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    join(&socket, group, &membership.sources, interface).map_err(|error| {
        match error.raw_os_error() {
            Some(libc::ENODEV) => io::Error::other("no route to the group: name an interface"),
            _ => error,
        }
    })?;
    Ok(socket)
}

fn join(socket: &Socket, group: IpAddr, sources: &[IpAddr], interface: u32) -> io::Result<()> {
    let mut sources: Vec<_> =
        (sources.iter().filter(|it| it.is_ipv4() == group.is_ipv4())).collect();
    sources.sort();
    sources.dedup();
    match group {
        _ if !sources.is_empty() => (sources.into_iter())
            .try_for_each(|&source| multicast::join_source(socket, group, source, interface)),
        _ if is_source_specific(group) => Err(io::Error::other(
            "the group is source-specific: name its source",
        )),
        IpAddr::V4(group) => {
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(interface))
        }
        IpAddr::V6(group) => socket.join_multicast_v6(&group, interface),
    }
}

/// RFC 4607 1: routers ignore a join of such a group that names no source.
fn is_source_specific(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => matches!(group.segments(), [0xff30..=0xff3f, 0, ..]),
    }
}
