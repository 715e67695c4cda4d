//! The sockets from which flows send.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Weak};

use mbms_api::Flow;
use socket2::Socket;

use super::{SocketRoute, interface_index, udp_socket};
use crate::io::sys::{Plain, set_option};

/// One worker's sending sockets.
///
/// Flows to one host share a socket, so that their packets go out in one call. Flows to different
/// hosts do not, since packets for a host that is down fill the socket's buffer.
pub(crate) struct Senders {
    shared_addresses: Arc<[IpAddr]>,
    open: HashMap<Settings, Weak<Socket>>,
    by_port: HashMap<u16, Weak<Socket>>,
    prune_at: usize,
}

#[derive(PartialEq, Eq, Hash)]
struct Settings {
    source: SocketAddr,
    host: Option<IpAddr>,
    interface: u32,
    dscp: u8,
    ttl: u8,
}

impl Senders {
    pub(crate) fn new(shared_addresses: Arc<[IpAddr]>) -> Self {
        Self {
            shared_addresses,
            open: HashMap::new(),
            by_port: HashMap::new(),
            prune_at: 0,
        }
    }

    /// A flow that sends from the very address on which it receives does so through its `listener`.
    pub(crate) fn route(
        &mut self,
        flow: &Flow,
        listener: &Arc<Socket>,
    ) -> io::Result<Arc<SocketRoute>> {
        let (output, to) = (&flow.output, flow.output.destination.ip());
        let any = if to.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let settings = Settings {
            source: SocketAddr::new(
                output.source.unwrap_or(any),
                output.source_port.unwrap_or(0),
            ),
            host: (!to.is_multicast()).then_some(to),
            interface: interface_index(output.interface.as_deref())?,
            dscp: output.dscp,
            ttl: output.ttl,
        };
        let socket = if settings.source == flow.input.address {
            settings.apply(listener)?;
            Arc::clone(listener)
        } else {
            self.shared(settings, listener)?
        };
        Ok(Arc::new(SocketRoute {
            socket,
            destination: output.destination.into(),
        }))
    }

    /// Whether a sending socket has this port. The kernel may have picked one that a flow needs.
    pub(crate) fn use_port(&self, port: u16) -> bool {
        (self.by_port.get(&port)).is_some_and(|socket| socket.strong_count() > 0)
    }

    fn shared(&mut self, settings: Settings, listener: &Socket) -> io::Result<Arc<Socket>> {
        if let Some(socket) = self.open.get(&settings).and_then(Weak::upgrade) {
            return Ok(socket);
        }
        let socket = Arc::new(udp_socket(settings.source, &self.shared_addresses)?);
        settings.apply(&socket)?;
        // Nothing is read from it, so nothing should pile up in it.
        socket.set_recv_buffer_size(0)?;
        socket.set_reuse_address(settings.source.port() != 0)?;
        // The flow may send from the port on which it receives, without naming an address.
        let was_shared = listener.reuse_address()?;
        listener.set_reuse_address(true)?;
        let bound = socket.bind(&settings.source.into());
        listener.set_reuse_address(was_shared)?;
        bound?;
        socket.set_reuse_address(true)?;

        if self.open.len() >= self.prune_at {
            self.open.retain(|_, socket| socket.strong_count() > 0);
            self.by_port.retain(|_, socket| socket.strong_count() > 0);
            self.prune_at = 2 * self.open.len() + 16;
        }
        if let Some(address) = socket.local_addr()?.as_socket() {
            self.by_port.insert(address.port(), Arc::downgrade(&socket));
        }
        self.open.insert(settings, Arc::downgrade(&socket));
        Ok(socket)
    }
}

impl Settings {
    fn apply(&self, socket: &Socket) -> io::Result<()> {
        let (class, ttl) = (u32::from(self.dscp) << 2, u32::from(self.ttl));
        if self.source.is_ipv6() {
            socket.set_tclass_v6(class)?;
            socket.set_unicast_hops_v6(ttl)?;
            socket.set_multicast_hops_v6(ttl)?;
            socket.set_multicast_if_v6(self.interface)?;
            return set_option(
                socket,
                libc::IPPROTO_IPV6,
                libc::IPV6_UNICAST_IF,
                &self.interface.to_be(),
            );
        }
        socket.set_tos_v4(class)?;
        socket.set_ttl_v4(ttl)?;
        socket.set_multicast_ttl_v4(ttl)?;
        let mut by_index = libc::ip_mreqn::zeroed();
        by_index.imr_ifindex = self.interface as i32;
        set_option(socket, libc::IPPROTO_IP, libc::IP_MULTICAST_IF, &by_index)?;
        set_option(
            socket,
            libc::IPPROTO_IP,
            libc::IP_UNICAST_IF,
            &self.interface.to_be(),
        )?;
        // DF stays clear, as on AF_XDP, so that a narrow path costs no packet.
        set_option(
            socket,
            libc::IPPROTO_IP,
            libc::IP_MTU_DISCOVER,
            &libc::IP_PMTUDISC_DONT,
        )
    }
}
