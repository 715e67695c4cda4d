//! Questions to the kernel's link, route and neighbour tables, and its news of them.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::Duration;

use mbms_wire::ethernet::Mac;
use netlink_packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::link::{
    InfoData, InfoVlan, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::Socket;
use nix::poll::{PollFd, PollFlags, PollTimeout};

#[derive(Debug, Clone, Default)]
pub(super) struct RouteEntry {
    pub(super) is_local: bool,
    pub(super) ifindex: u32,
    pub(super) gateway: Option<IpAddr>,
    pub(super) source: Option<IpAddr>,
    pub(super) mtu: Option<u32>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct LinkEntry {
    pub(super) name: String,
    pub(super) mac: Mac,
    pub(super) mtu: u32,
    pub(super) is_running: bool,
    /// For a VLAN device, its id and the interface under it.
    pub(super) vlan: Option<(u16, u32)>,
}

/// A next hop: an interface and an address.
pub(super) type Neighbour = (u32, IpAddr);

fn family(ip: IpAddr) -> AddressFamily {
    if ip.is_ipv4() {
        AddressFamily::Inet
    } else {
        AddressFamily::Inet6
    }
}

fn ip_of(address: RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(ip) => Some(ip.into()),
        RouteAddress::Inet6(ip) => Some(ip.into()),
        _ => None,
    }
}

fn neighbour_message((ifindex, ip): Neighbour) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    (message.header.family, message.header.ifindex) = (family(ip), ifindex);
    message
        .attributes
        .push(NeighbourAttribute::Destination(ip.into()));
    message
}

fn open() -> io::Result<Socket> {
    let mut socket = Socket::new(libc::NETLINK_ROUTE as isize)?;
    socket.bind_auto()?;
    Ok(socket)
}

pub(super) struct Tables(Socket);

impl Tables {
    pub(super) fn open() -> io::Result<Self> {
        open().map(Self)
    }

    /// Each of our requests has exactly one answer: a message, an acknowledgement or an error.
    fn ask(&self, request: Message, flags: u16) -> io::Result<Option<Message>> {
        let mut request = NetlinkMessage::from(request);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.0.send(&bytes, 0)?;
        let (answer, _) = self.0.recv_from_full()?;
        match NetlinkMessage::deserialize(&answer)
            .map_err(io::Error::other)?
            .payload
        {
            NetlinkPayload::InnerMessage(message) => Ok(Some(message)),
            NetlinkPayload::Error(error) if error.code.is_some() => Err(error.to_io()),
            _ => Ok(None),
        }
    }

    pub(super) fn route(
        &self,
        to: IpAddr,
        from: Option<IpAddr>,
        ifindex: Option<u32>,
    ) -> io::Result<RouteEntry> {
        let mut request = RouteMessage::default();
        let full = if to.is_ipv4() { 32 } else { 128 };
        (
            request.header.address_family,
            request.header.destination_prefix_length,
        ) = (family(to), full);
        request.header.source_prefix_length = from.map_or(0, |_| full);
        request
            .attributes
            .push(RouteAttribute::Destination(to.into()));
        request
            .attributes
            .extend(from.map(|ip| RouteAttribute::Source(ip.into())));
        request.attributes.extend(ifindex.map(RouteAttribute::Oif));
        let Some(Message::NewRoute(route)) = self.ask(Message::GetRoute(request), 0)? else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        let mut entry = RouteEntry {
            is_local: route.header.kind == RouteType::Local,
            source: from,
            ..Default::default()
        };
        for attribute in route.attributes {
            match attribute {
                RouteAttribute::Oif(ifindex) => entry.ifindex = ifindex,
                RouteAttribute::Gateway(address) => entry.gateway = ip_of(address),
                RouteAttribute::Via(RouteVia::Inet6(ip)) => entry.gateway = Some(ip.into()),
                RouteAttribute::PrefSource(address) => entry.source = from.or(ip_of(address)),
                RouteAttribute::Metrics(metrics) => {
                    entry.mtu = metrics.iter().find_map(|metric| match metric {
                        RouteMetric::Mtu(mtu) => Some(*mtu),
                        _ => None,
                    });
                }
                _ => {}
            }
        }
        Ok(entry)
    }

    pub(super) fn link(&self, ifindex: u32) -> io::Result<LinkEntry> {
        let mut request = LinkMessage::default();
        request.header.index = ifindex;
        match self.ask(Message::GetLink(request), 0)? {
            Some(Message::NewLink(link)) => Ok(link_entry(link)),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    /// The neighbour's MAC address, if it is known. Since the kernel never sees our frames, it is
    /// also told that the entry is in use, which makes it resolve or confirm the address.
    pub(super) fn use_neighbour(&self, neighbour: Neighbour) -> io::Result<Option<Mac>> {
        let mut request = neighbour_message(neighbour);
        let (state, attributes) = match self.ask(Message::GetNeighbour(request.clone()), 0) {
            Ok(Some(Message::NewNeighbour(entry))) => (entry.header.state, entry.attributes),
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => (NeighbourState::None, Vec::new()),
        };
        // In the other states there is nothing to start, and NTF_USE would undo a permanent entry.
        if matches!(
            state,
            NeighbourState::None | NeighbourState::Stale | NeighbourState::Failed
        ) {
            request.header.flags = NeighbourFlags::Use;
            self.ask(
                Message::NewNeighbour(request),
                NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE,
            )?;
        }
        // The kernel gives the address only in the states in which it would use it.
        Ok(attributes
            .into_iter()
            .find_map(|attribute| match attribute {
                NeighbourAttribute::LinkLayerAddress(mac) => mac.try_into().ok(),
                _ => None,
            }))
    }
}

fn link_entry(link: LinkMessage) -> LinkEntry {
    // The carrier, since IFF_RUNNING can follow it by up to a second.
    let is_running = link
        .header
        .flags
        .contains(LinkFlags::Up | LinkFlags::LowerUp);
    let mut entry = LinkEntry {
        is_running,
        ..Default::default()
    };
    let (mut vlan_id, mut parent) = (None, None);
    for attribute in link.attributes {
        match attribute {
            LinkAttribute::IfName(name) => entry.name = name,
            LinkAttribute::Address(mac) => entry.mac = mac.try_into().unwrap_or_default(),
            LinkAttribute::Mtu(mtu) => entry.mtu = mtu,
            LinkAttribute::Link(ifindex) => parent = Some(ifindex),
            LinkAttribute::LinkInfo(infos) => {
                let of_vlan = infos.iter().filter_map(|info| match info {
                    LinkInfo::Data(InfoData::Vlan(items)) => Some(items),
                    _ => None,
                });
                vlan_id = of_vlan.flatten().find_map(|item| match item {
                    InfoVlan::Id(id) => Some(*id),
                    _ => None,
                });
            }
            _ => {}
        }
    }
    LinkEntry {
        vlan: vlan_id.zip(parent),
        ..entry
    }
}

/// What has changed in the kernel's tables.
#[derive(Debug, Default)]
pub(crate) struct News {
    /// A link, an address, a rule or a route; or so much that messages were lost.
    pub(crate) routes: bool,
    pub(super) neighbours: Vec<Neighbour>,
}

pub(crate) struct Watch(Socket);

impl Watch {
    pub(crate) fn open() -> io::Result<Self> {
        let socket = open()?;
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
        ];
        groups
            .into_iter()
            .try_for_each(|group| socket.add_membership(group))?;
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    /// Waits at most `timeout` for a change, and takes in all that are queued by then.
    pub(crate) fn next(&self, timeout: Duration) -> News {
        const MOST_AT_ONCE: usize = 4096;
        let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
        _ = nix::poll::poll(
            &mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)],
            timeout,
        );
        let mut news = News::default();
        for _ in 0..MOST_AT_ONCE {
            let message = match self.0.recv_from_full() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                result => result
                    .ok()
                    .and_then(|(bytes, _)| NetlinkMessage::deserialize(&bytes).ok()),
            };
            let Some(NetlinkPayload::InnerMessage(
                Message::NewNeighbour(entry) | Message::DelNeighbour(entry),
            )) = message.map(|message| message.payload)
            else {
                news.routes = true;
                continue;
            };
            let ip = entry
                .attributes
                .iter()
                .find_map(|attribute| match attribute {
                    NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                        Some((*ip).into())
                    }
                    NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                        Some((*ip).into())
                    }
                    _ => None,
                });
            news.neighbours
                .extend(ip.map(|ip| (entry.header.ifindex, ip)));
        }
        news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vlan_device_names_its_tag_and_parent_but_a_veth_does_not() {
        let mut link = LinkMessage::default();
        link.attributes.push(LinkAttribute::Link(3));
        assert_eq!(link_entry(link.clone()).vlan, None);
        let data = InfoData::Vlan(vec![InfoVlan::Id(100)]);
        link.attributes
            .push(LinkAttribute::LinkInfo(vec![LinkInfo::Data(data)]));
        assert_eq!(link_entry(link).vlan, Some((100, 3)));
    }
}
