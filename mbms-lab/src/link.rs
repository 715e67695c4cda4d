//! Interfaces, their addresses and their routes.

use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::Context;
use futures_util::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::packet_route::address::{AddressAttribute, AddressFlags};
use rtnetlink::packet_route::link::{InfoData, InfoVeth, LinkAttribute, LinkFlags, LinkMessage};
use rtnetlink::packet_route::route::{RouteMessage, RouteScope, RouteType};
use rtnetlink::{LinkMessageBuilder, LinkUnspec, LinkVeth, RouteMessageBuilder};
use socket2::{Domain, Socket, Type};

use crate::{Namespace, PacketSocket, sys, wait_until};

/// How to make a veth pair: by default one queue, an MTU of 1500 and finished checksums.
#[derive(Debug, Clone)]
pub struct Veth {
    queues: u32,
    mtu: u32,
    checksum_offload: bool,
}

impl Default for Veth {
    fn default() -> Self {
        Self {
            queues: 1,
            mtu: 1500,
            checksum_offload: false,
        }
    }
}

impl Veth {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives each end this many receive and transmit queues.
    pub fn queues(self, queues: u32) -> Self {
        Self { queues, ..self }
    }

    /// Gives both ends this MTU.
    pub fn mtu(self, mtu: u32) -> Self {
        Self { mtu, ..self }
    }

    /// Leaves transmit checksum offload on, as the kernel would. XDP and captures then see
    /// unfinished UDP checksums.
    pub fn checksum_offload(self) -> Self {
        Self {
            checksum_offload: true,
            ..self
        }
    }

    /// Makes the pair, each end with a namespace and a name, and returns once both can send.
    pub fn connect(
        &self,
        (here, name): (&Namespace, &str),
        (there, peer_name): (&Namespace, &str),
    ) -> anyhow::Result<(Link, Link)> {
        let peer = self
            .shape(LinkUnspec::new_with_name(peer_name))
            .setns_by_fd(there.as_fd().as_raw_fd());
        let pair = self
            .shape(LinkVeth::new(name, peer_name))
            .set_info_data(InfoData::Veth(InfoVeth::Peer(peer.build())))
            .build();
        here.netlink(async |handle| handle.link().add(pair).execute().await)
            .with_context(|| format!("cannot add the veth pair {name}, {peer_name}"))?;
        let (near, far) = (here.link(name)?, there.link(peer_name)?);
        for end in [&near, &far] {
            if !self.checksum_offload {
                end.disable_tx_checksum()?;
            }
            end.set_up(true)?;
        }
        near.wait_until_running()?;
        far.wait_until_running()?;
        Ok((near, far))
    }

    fn shape<T>(&self, end: LinkMessageBuilder<T>) -> LinkMessageBuilder<T> {
        end.mtu(self.mtu)
            .append_extra_attribute(LinkAttribute::NumRxQueues(self.queues))
            .append_extra_attribute(LinkAttribute::NumTxQueues(self.queues))
    }
}

/// An interface in a [`Namespace`], which it keeps alive.
///
/// Addresses and prefixes of either IP version are given as text, such as `"192.0.2.1/24"`.
#[derive(Debug, Clone)]
pub struct Link {
    namespace: Namespace,
    name: String,
    index: u32,
}

impl Link {
    pub(crate) fn find(namespace: &Namespace, name: &str) -> anyhow::Result<Self> {
        let index = namespace
            .run(|| nix::net::if_::if_nametoindex(name))
            .with_context(|| format!("no interface {name}"))?;
        Ok(Self {
            namespace: namespace.clone(),
            name: name.to_owned(),
            index,
        })
    }

    /// Its namespace.
    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its index.
    pub fn index(&self) -> u32 {
        self.index
    }

    /// Its present MAC address.
    pub fn mac(&self) -> anyhow::Result<[u8; 6]> {
        let attributes = self.describe()?.attributes;
        let mac = attributes.into_iter().find_map(|each| match each {
            LinkAttribute::Address(address) => address.try_into().ok(),
            _ => None,
        });
        mac.with_context(|| format!("{} has no MAC address", self.name))
    }

    /// Changes its MAC address.
    pub fn set_mac(&self, mac: [u8; 6]) -> anyhow::Result<()> {
        self.change(|link| link.address(mac.to_vec()))
    }

    /// Changes its MTU.
    pub fn set_mtu(&self, mtu: u32) -> anyhow::Result<()> {
        self.change(|link| link.mtu(mtu))
    }

    /// Takes it up or down. Going down loses its IPv6 addresses and the routes added to it.
    pub fn set_up(&self, up: bool) -> anyhow::Result<()> {
        self.change(|link| if up { link.up() } else { link.down() })
    }

    /// Waits for the carrier. Until the kernel has noticed it, frames are silently dropped.
    pub fn wait_until_running(&self) -> anyhow::Result<()> {
        wait_until(&format!("the carrier of {}", self.name), || {
            match self.describe() {
                Ok(link) => (link.header.flags.contains(LinkFlags::Running)).then_some(Ok(())),
                Err(error) => Some(Err(error)),
            }
        })?
    }

    /// Makes it a port of a bridge in the same namespace.
    pub fn join_bridge(&self, bridge: &Link) -> anyhow::Result<()> {
        self.change(|link| link.controller(bridge.index))
    }

    /// Makes the kernel finish checksums before it sends, as `ethtool -K NAME tx off` does.
    pub fn disable_tx_checksum(&self) -> anyhow::Result<()> {
        self.namespace
            .run(|| Socket::new(Domain::IPV4, Type::DGRAM, None))
            .and_then(|socket| sys::disable_tx_checksum(&socket, &self.name))
            .with_context(|| format!("cannot turn off checksum offload on {}", self.name))
    }

    /// Adds an address with its prefix length. It can be used at once.
    pub fn add_address(&self, address: &str) -> anyhow::Result<()> {
        let net: IpNet = address.parse()?;
        self.namespace
            .netlink(async |handle| {
                let mut request = handle
                    .address()
                    .add(self.index, net.addr(), net.prefix_len());
                let at_once = AddressAttribute::Flags(AddressFlags::Nodad);
                request.message_mut().attributes.push(at_once);
                request.replace().execute().await
            })
            .with_context(|| format!("cannot add {address} to {}", self.name))?;
        if net.addr().is_ipv6() {
            self.wait_for_local_route(net.addr())?;
        }
        Ok(())
    }

    /// Even without duplicate detection, a kernel worker finishes an IPv6 address a little later.
    fn wait_for_local_route(&self, address: IpAddr) -> anyhow::Result<()> {
        let query = RouteMessageBuilder::<IpAddr>::new()
            .destination_prefix(address, 128)?
            .output_interface(self.index)
            .build();
        if !self.describe()?.header.flags.contains(LinkFlags::Running) {
            return Ok(());
        }
        wait_until(&format!("{address} to become usable"), || {
            let ask = async |handle: rtnetlink::Handle| {
                handle.route().get(query.clone()).execute().try_next().await
            };
            let route = self.namespace.netlink(ask).ok()??;
            (route.header.kind == RouteType::Local).then_some(())
        })
    }

    /// Routes `prefix` through this interface, by way of a router if one is given. It replaces
    /// an earlier route to the same prefix.
    pub fn add_route(&self, prefix: &str, router: Option<&str>) -> anyhow::Result<()> {
        let route = self.route(prefix, router)?;
        self.namespace
            .netlink(async |handle| handle.route().add(route).replace().execute().await)
            .with_context(|| format!("cannot route {prefix} through {}", self.name))
    }

    /// Undoes [`Self::add_route`] with the same arguments.
    pub fn remove_route(&self, prefix: &str, router: Option<&str>) -> anyhow::Result<()> {
        let route = self.route(prefix, router)?;
        self.namespace
            .netlink(async |handle| handle.route().del(route).execute().await)
            .with_context(|| format!("cannot remove the route to {prefix}"))
    }

    /// Gives a neighbour a permanent entry, so that it need not answer or even exist.
    pub fn add_neighbour(&self, address: IpAddr, mac: [u8; 6]) -> anyhow::Result<()> {
        self.namespace
            .netlink(async |handle| {
                let request = handle.neighbours().add(self.index, address);
                request.link_layer_address(&mac).replace().execute().await
            })
            .with_context(|| format!("cannot add the neighbour {address} to {}", self.name))
    }

    /// Opens a socket that injects and captures whole frames here.
    pub fn packet_socket(&self) -> anyhow::Result<PacketSocket> {
        self.namespace
            .run(|| PacketSocket::open(self.index))
            .with_context(|| format!("cannot open a packet socket on {}", self.name))
    }

    fn route(&self, prefix: &str, router: Option<&str>) -> anyhow::Result<RouteMessage> {
        let net: IpNet = prefix.parse()?;
        let route = RouteMessageBuilder::<IpAddr>::new()
            .destination_prefix(net.network(), net.prefix_len())?
            .output_interface(self.index);
        Ok(match router {
            Some(router) => route.gateway(router.parse()?)?.build(),
            None => route.scope(RouteScope::Link).build(),
        })
    }

    fn describe(&self) -> anyhow::Result<LinkMessage> {
        self.namespace
            .netlink(async |handle| {
                let request = handle.link().get().match_index(self.index);
                request.execute().try_next().await
            })?
            .with_context(|| format!("{} is gone", self.name))
    }

    fn change(
        &self,
        edit: impl FnOnce(LinkMessageBuilder<LinkUnspec>) -> LinkMessageBuilder<LinkUnspec>,
    ) -> anyhow::Result<()> {
        let message = edit(LinkUnspec::new_with_index(self.index)).build();
        self.namespace
            .netlink(async |handle| handle.link().set(message).execute().await)
            .with_context(|| format!("cannot change {}", self.name))
    }
}
