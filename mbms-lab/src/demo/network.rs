//! The demo's hosts, and what joins them.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::ops::Range;
use std::process::Command;

use anyhow::{Context, Result};

use super::Io;
use crate::{Link, Namespace, Process, Veth};

/// The ports that each node gets for its bearers.
const PORTS_EACH: u16 = 2 * super::GROUPS as u16;
/// Below the ports that the kernel hands out by itself.
const PORTS: Range<u16> = 10_000..30_000;

/// A host of the demo: a namespace, or this machine's own.
#[derive(Clone, Default)]
pub(super) struct Host(Option<Namespace>);

impl Host {
    pub(super) fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match &self.0 {
            Some(namespace) => namespace.run(work),
            None => work(),
        }
    }

    pub(super) fn spawn(&self, name: &str, command: Command) -> Result<Process> {
        match &self.0 {
            Some(namespace) => namespace.spawn(name, command),
            None => Process::spawn(name, command),
        }
    }
}

/// A host's end of a link.
#[derive(Clone)]
pub(super) struct End {
    pub(super) host: Host,
    pub(super) interface: &'static str,
    pub(super) address: IpAddr,
}

/// A link, from the sender of the media to its receiver.
pub(super) struct Hop {
    pub(super) from: End,
    pub(super) to: End,
    /// The receiver's UDP ports.
    pub(super) ports: Range<u16>,
    /// Where a capture sees the link's traffic; none on loopback.
    pub(super) tap: Option<Link>,
}

pub(super) struct Network {
    /// From an MCPTT server to the host that sends MB2-U.
    pub(super) mcptt: Hop,
    pub(super) mb2: Hop,
    pub(super) sgimb: Hop,
    pub(super) m1: Hop,
}

impl Network {
    /// The best network that we have the rights for, its back end, and a sentence about it.
    pub(super) fn build(io: Option<Io>) -> Result<(Self, Option<Io>, String)> {
        let in_namespaces = match nix::unistd::geteuid().is_root() {
            true => Self::in_namespaces(),
            false => Err(anyhow::anyhow!("not root")),
        };
        match in_namespaces {
            Ok(network) => {
                let words = "Made network namespaces of our own, joined by veth".into();
                Ok((network, io, words))
            }
            Err(reason) if io == Some(Io::Xdp) => {
                Err(reason.context("XDP needs network namespaces of our own, and so root"))
            }
            Err(reason) => {
                let words = format!("Using loopback sockets, without XDP ({reason:#})");
                Ok((Self::on_loopback()?, Some(Io::Socket), words))
            }
        }
    }

    fn in_namespaces() -> Result<Self> {
        let [server, bmsc, gateway, enb, switch] = [(); 5].map(|()| Namespace::new());
        let (server, bmsc, gateway, enb, switch) = (server?, bmsc?, gateway?, enb?, switch?);
        let talkers = Namespace::new()?;
        // A capture misses what XDP takes and AF_XDP sends, and on SGi-mb both ends are under XDP.
        // So each link passes through a bridge, whose ports see everything.
        let hop = |name: &str, subnet: [u8; 3], ends: [(&Namespace, &'static str); 2], ports| {
            let bridge = switch.add_bridge(name)?;
            let plug = |number: u8, (namespace, interface): (&Namespace, &'static str)| {
                let port_name = format!("{name}-{number}");
                let (link, port) =
                    Veth::new().connect((namespace, interface), (&switch, &port_name))?;
                port.join_bridge(&bridge)?;
                let address = IpAddr::from([subnet[0], subnet[1], subnet[2], number]);
                link.add_address(&format!("{address}/24"))?;
                let host = Host(Some(namespace.clone()));
                anyhow::Ok((
                    End {
                        host,
                        interface,
                        address,
                    },
                    port,
                ))
            };
            let ((from, port), (to, _)) = (plug(1, ends[0])?, plug(2, ends[1])?);
            let tap = Some(port);
            anyhow::Ok(Hop {
                from,
                to,
                ports,
                tap,
            })
        };
        let bearers = PORTS.start..PORTS.start + PORTS_EACH;
        Ok(Self {
            mcptt: hop(
                "mcptt",
                [10, 0, 0],
                [(&talkers, "rtp0"), (&server, "rtp0")],
                bearers.clone(),
            )?,
            mb2: hop(
                "mb2",
                [192, 0, 2],
                [(&server, "as0"), (&bmsc, "mb2u0")],
                bearers.clone(),
            )?,
            sgimb: hop(
                "sgimb",
                [198, 51, 100],
                [(&bmsc, "sgimb0"), (&gateway, "sgimb0")],
                bearers,
            )?,
            m1: hop(
                "m1",
                [203, 0, 113],
                [(&gateway, "m1"), (&enb, "m1")],
                2152..2153,
            )?,
        })
    }

    fn on_loopback() -> Result<Self> {
        // An address made of our process id keeps demos that run at the same time apart.
        let [_, high, middle, low] = std::process::id().to_be_bytes();
        let address = IpAddr::from(Ipv4Addr::new(127, 128 | high, middle, low));
        let needed = 3 * PORTS_EACH + 1;
        let is_free = |port| UdpSocket::bind((address, port)).is_ok();
        let first = (PORTS.step_by(needed.into()))
            .find(|&first| (first..first + needed).all(is_free))
            .with_context(|| format!("no free UDP ports on {address}"))?;
        let end = End {
            host: Host::default(),
            interface: "lo",
            address,
        };
        let hop = |start, count| Hop {
            from: end.clone(),
            to: end.clone(),
            ports: start..start + count,
            tap: None,
        };
        Ok(Self {
            mcptt: hop(first + 2 * PORTS_EACH + 1, PORTS_EACH),
            mb2: hop(first, PORTS_EACH),
            sgimb: hop(first + PORTS_EACH, PORTS_EACH),
            m1: hop(first + 2 * PORTS_EACH, 1),
        })
    }
}
