//! Three hosts in a row: server, data plane, gateway.

use std::net::{IpAddr, SocketAddr};
use std::process::Command;

use mbms_api::{
    Backend, Flow, Input, Output, PacketFilter, Rohc, RohcProfile, RohcRule, SyncSettings,
};
use mbms_lab::{Link, Namespace, Veth};

use super::{Launch, Plane, Sender, Sink};

/// The bed's addresses of one IP version.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Family {
    pub(crate) server: &'static str,
    /// A second address of the server, which no flow allows.
    pub(crate) stranger: &'static str,
    pub(crate) mb2u: &'static str,
    pub(crate) sgimb: &'static str,
    pub(crate) gateway: &'static str,
    pub(crate) group: &'static str,
    prefix_len: u8,
}

pub(crate) const V4: Family = Family {
    server: "192.0.2.1",
    stranger: "192.0.2.9",
    mb2u: "192.0.2.2",
    sgimb: "198.51.100.1",
    gateway: "198.51.100.2",
    group: "232.1.1.1",
    prefix_len: 24,
};

pub(crate) const V6: Family = Family {
    server: "2001:db8:1::1",
    stranger: "2001:db8:1::9",
    mb2u: "2001:db8:1::2",
    sgimb: "2001:db8:2::1",
    gateway: "2001:db8:2::2",
    group: "ff3e::8000:1",
    prefix_len: 64,
};

impl Family {
    pub(crate) fn at(ip: &str, port: u16) -> SocketAddr {
        SocketAddr::new(ip.parse().unwrap(), port)
    }

    pub(crate) fn input(self, port: u16) -> Input {
        let server: IpAddr = self.server.parse().unwrap();
        Input::new(Self::at(self.mb2u, port), vec![server.into()])
    }

    pub(crate) fn output(self, port: u16) -> Output {
        Output::new(Self::at(self.gateway, port))
    }

    /// Passes payloads unchanged from `port` to the same port of the gateway.
    pub(crate) fn relay(self, port: u16) -> Flow {
        Flow::new(self.input(port), self.output(port))
    }

    /// The same with ROHC and SYNC. The delay allowance is such that no load makes a PDU late.
    pub(crate) fn bearer(self, port: u16) -> Flow {
        let mut flow = self.relay(port);
        let rule = RohcRule::new(PacketFilter::default(), RohcProfile::Rtp);
        flow.rohc = Some(Rohc::new(15, vec![rule]));
        flow.sync.insert(SyncSettings::default()).delay_ms = 60_000;
        flow
    }
}

pub(crate) struct Bed {
    pub(crate) server: Link,
    pub(crate) mb2u: Link,
    pub(crate) sgimb: Link,
    pub(crate) gateway: Link,
}

impl Bed {
    pub(crate) fn new() -> Self {
        Self::of(&Veth::new())
    }

    pub(crate) fn of(veth: &Veth) -> Self {
        let [left, middle, right] = [(); 3].map(|()| Namespace::new().unwrap());
        let (server, mb2u) = veth.connect((&left, "as0"), (&middle, "mb2u0")).unwrap();
        let (sgimb, gateway) = veth.connect((&middle, "sgimb0"), (&right, "gw0")).unwrap();
        for family in [V4, V6] {
            for (link, ip) in [
                (&server, family.server),
                (&server, family.stranger),
                (&mb2u, family.mb2u),
                (&sgimb, family.sgimb),
                (&gateway, family.gateway),
            ] {
                link.add_address(&format!("{ip}/{}", family.prefix_len))
                    .unwrap();
            }
        }
        Self {
            server,
            mb2u,
            sgimb,
            gateway,
        }
    }

    /// A data plane on both interfaces of the middle host, yet to be started.
    pub(crate) fn launch(&self, backend: Backend) -> Launch {
        Launch::new(self.mb2u.namespace(), backend)
    }

    pub(crate) fn start(&self, backend: Backend) -> Plane {
        self.launch(backend).start()
    }

    /// Sends from the server to a port of the data plane.
    pub(crate) fn sender(&self, family: Family, port: u16) -> Sender {
        let (from, to) = (Family::at(family.server, 0), Family::at(family.mb2u, port));
        Sender::new(&self.server, from, to)
    }

    /// Receives on a port of the gateway.
    pub(crate) fn sink(&self, family: Family, port: u16) -> Sink {
        Sink::new(&self.gateway, Family::at(family.gateway, port))
    }
}

fn output_of(link: &Link, program: &str, arguments: &[&str]) -> String {
    let run = || Command::new(program).args(arguments).output().unwrap();
    let output = link.namespace().run(run);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

pub(crate) fn ethtool(link: &Link, option: &str, settings: &[&str]) -> String {
    let arguments = [&[option, link.name()], settings].concat();
    output_of(link, "ethtool", &arguments)
}

pub(crate) fn ip(link: &Link, arguments: &str) -> String {
    output_of(link, "ip", &Vec::from_iter(arguments.split(' ')))
}

pub(crate) fn has_xdp_program(link: &Link) -> bool {
    ip(link, &format!("link show {}", link.name())).contains("prog/xdp")
}
