//! Next hops for the AF_XDP back end, which must do itself what the kernel's output path would.

mod netlink;

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::io;
use std::net::{IpAddr, SocketAddr};

use mbms_api::Flow;
use mbms_wire::Envelope;
use mbms_wire::ethernet::{self, Mac};

use self::netlink::{LinkEntry, Neighbour, RouteEntry, Tables};
pub(crate) use self::netlink::{News, Watch};
use crate::io::xdp::Nic;

/// How a flow's destination is reached.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Path {
    /// Through the `port`th of our interfaces.
    Link {
        port: u16,
        mtu: u16,
        envelope: Envelope,
    },
    /// Through a socket: it is on this host, or the back end has only sockets.
    Kernel,
    /// Not at all for now, and why.
    Blocked(String),
}

/// The kernel's answers, kept for as long as some flow asks for them.
struct Answers<K, V> {
    used: HashMap<K, Result<V, String>>,
    unused: HashMap<K, Result<V, String>>,
}

impl<K: Hash + Eq, V: Clone> Answers<K, V> {
    fn new() -> Self {
        Self {
            used: HashMap::new(),
            unused: HashMap::new(),
        }
    }

    fn get(&mut self, key: K, ask: impl FnOnce(&K) -> io::Result<V>) -> Result<V, String> {
        let fetch = |key: &K| {
            self.unused
                .remove(key)
                .unwrap_or_else(|| ask(key).map_err(|error| error.to_string()))
        };
        self.used.entry(key).or_insert_with_key(fetch).clone()
    }

    /// Keeps only the good answers that have been used since the last call, and none if `outdated`.
    fn age(&mut self, outdated: bool) {
        self.unused = std::mem::take(&mut self.used);
        self.unused.retain(|_, answer| answer.is_ok() && !outdated);
    }
}

pub(crate) struct Resolver {
    tables: Tables,
    /// The index of each of our interfaces, and its configured VLAN.
    ports: Vec<(u32, Option<u16>)>,
    routes: Answers<(IpAddr, Option<IpAddr>, Option<String>), RouteEntry>,
    links: Answers<u32, LinkEntry>,
    neighbours: Answers<Neighbour, Option<Mac>>,
}

impl Resolver {
    pub(crate) fn new(nics: &[Nic], vlans: &BTreeMap<String, u16>) -> io::Result<Self> {
        Ok(Self {
            tables: Tables::open()?,
            ports: nics
                .iter()
                .map(|nic| (nic.index, vlans.get(&nic.name).copied()))
                .collect(),
            routes: Answers::new(),
            links: Answers::new(),
            neighbours: Answers::new(),
        })
    }

    /// Whether a path could have changed.
    pub(crate) fn is_concerned(&self, news: &News) -> bool {
        news.routes
            || news
                .neighbours
                .iter()
                .any(|neighbour| self.neighbours.used.contains_key(neighbour))
    }

    /// Call before resolving all flows again. Links and neighbours are always asked for anew.
    pub(crate) fn begin_round(&mut self, news: &News) {
        self.routes.age(news.routes);
        self.links.age(true);
        self.neighbours.age(true);
    }

    /// Whether the `port`th interface has been deleted, which unbinds its sockets for good.
    pub(crate) fn has_lost(&self, port: usize) -> bool {
        self.tables
            .link(self.ports[port].0)
            .is_err_and(|error| error.raw_os_error() == Some(libc::ENODEV))
    }

    pub(crate) fn resolve(&mut self, flow: &Flow) -> Path {
        self.try_resolve(flow).unwrap_or_else(Path::Blocked)
    }

    fn try_resolve(&mut self, flow: &Flow) -> Result<Path, String> {
        let (output, tables) = (&flow.output, &self.tables);
        let to = output.destination.ip();
        let route = self.routes.get(
            (to, output.source, output.interface.clone()),
            |(to, from, interface)| {
                tables.route(
                    *to,
                    *from,
                    interface
                        .as_deref()
                        .map(nix::net::if_::if_nametoindex)
                        .transpose()?,
                )
            },
        );
        let route = route.map_err(|error| format!("no route to {to}: {error}"))?;
        if route.is_local {
            return Ok(Path::Kernel);
        }

        let link = self
            .links
            .get(route.ifindex, |&ifindex| tables.link(ifindex))?;
        let wire = link.vlan.map_or(route.ifindex, |(_, parent)| parent);
        let Some(port) = self.ports.iter().position(|&(ifindex, _)| ifindex == wire) else {
            return Err(format!(
                "the route to {to} leaves by {}, which is not in xdp.interfaces",
                link.name
            ));
        };
        if !link.is_running {
            return Err(format!("{} is down", link.name));
        }
        let source = route
            .source
            .ok_or_else(|| format!("{} has no address to send from", link.name))?;
        let destination_mac = if to.is_multicast() {
            ethernet::multicast_mac(to)
        } else {
            let hop = route.gateway.unwrap_or(to);
            let mac = self.neighbours.get((route.ifindex, hop), |&neighbour| {
                tables.use_neighbour(neighbour)
            })?;
            mac.ok_or_else(|| format!("the next hop {hop} on {} has not answered", link.name))?
        };
        let envelope = Envelope {
            source_mac: link.mac,
            destination_mac,
            vlan: link.vlan.map(|(id, _)| id).or(self.ports[port].1),
            source: SocketAddr::new(
                source,
                output.source_port.unwrap_or(flow.input.address.port()),
            ),
            destination: output.destination,
            dscp: output.dscp,
            ttl: output.ttl,
        };
        let mtu = link
            .mtu
            .min(route.mtu.unwrap_or(u32::MAX))
            .try_into()
            .unwrap_or(u16::MAX);
        Ok(Path::Link {
            port: port as u16,
            mtu,
            envelope,
        })
    }
}
