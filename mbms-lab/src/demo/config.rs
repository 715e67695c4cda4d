//! The configuration files of the demo's nodes.

use std::net::SocketAddr;

use super::Io;
use super::network::{Hop, Network};

pub(super) const REALM: &str = "example.org";
pub(super) const SERVER: &str = "as.example.org";
const BMSC: &str = "bmsc.example.org";
const GATEWAY: &str = "gw.example.org";

pub(super) fn bmsc(network: &Network, io: Option<Io>, gateway: SocketAddr) -> String {
    let Network { mb2, sgimb, .. } = network;
    format!(
        r#"{dataplane}
[control.diameter]
host = "{BMSC}"
realm = "{REALM}"
listen = ["{listen}"]

[control.mb2u]
{input}

[[control.server]]
host = "{SERVER}"
addresses = {senders}

[control.sgmb]
host = "{GATEWAY}"
connect = "{gateway}"
source = "{source}"
"#,
        dataplane = dataplane(io, mb2, sgimb),
        listen = diameter_address(mb2),
        input = input(mb2),
        senders = senders(mb2),
        source = sgimb.from.address,
    )
}

pub(super) fn gateway(network: &Network, io: Option<Io>) -> String {
    let Network { sgimb, m1, .. } = network;
    format!(
        r#"{dataplane}
[gateway.diameter]
host = "{GATEWAY}"
realm = "{REALM}"
listen = ["{listen}"]

[[gateway.bmsc]]
host = "{BMSC}"
addresses = {senders}

[gateway.sgimb]
{input}

[gateway.m1]
groups = "232.1.0.0/16"
source = "{source}"
port = {port}

[gateway.output]
interface = "{interface}"
"#,
        dataplane = dataplane(io, sgimb, m1),
        listen = diameter_address(sgimb),
        senders = senders(sgimb),
        input = input(sgimb),
        source = m1.from.address,
        port = m1.ports.start,
        interface = m1.from.interface,
    )
}

pub(super) fn participating(
    network: &Network,
    io: Option<Io>,
    bmsc: SocketAddr,
    proxy: SocketAddr,
) -> String {
    let Network { mcptt, mb2, .. } = network;
    format!(
        r#"{dataplane}
[participating.diameter]
host = "{SERVER}"
realm = "{REALM}"

[[participating.bmsc]]
host = "{BMSC}"
connect = "{bmsc}"

[participating.media]
{input}
senders = {senders}
mb2u_source = "{source}"

[participating.sip]
identity = "sip:mbms@{REALM}"
listen = "{address}:0"
proxy = "{proxy}"
audio = {{ payload_type = 99, srtp = true }}
"#,
        dataplane = dataplane(io, mcptt, mb2),
        input = input(mcptt),
        senders = senders(mcptt),
        source = mb2.from.address,
        address = mcptt.to.address,
    )
}

fn dataplane(io: Option<Io>, input: &Hop, output: &Hop) -> String {
    let interfaces = [input.to.interface, output.from.interface];
    match io {
        None => format!("[dataplane]\nxdp.interfaces = {interfaces:?}\n"),
        Some(Io::Xdp) => format!("[dataplane]\nio = \"xdp\"\nxdp.interfaces = {interfaces:?}\n"),
        Some(Io::Socket) => "[dataplane]\nio = \"socket\"\n".into(),
    }
}

/// Diameter's own port, which Wireshark knows, where the host is ours alone; else any free one.
fn diameter_address(hop: &Hop) -> SocketAddr {
    let port = if hop.to.address.is_loopback() {
        0
    } else {
        3868
    };
    SocketAddr::new(hop.to.address, port)
}

fn input(Hop { to, ports, .. }: &Hop) -> String {
    let (address, first, last) = (to.address, ports.start, ports.end - 1);
    format!("address = \"{address}\"\nports = \"{first}-{last}\"")
}

fn senders(hop: &Hop) -> String {
    match hop.from.address {
        // A connection to any loopback address comes from 127.0.0.1.
        address if address.is_loopback() => format!("[\"{address}\", \"127.0.0.1\"]"),
        address => format!("[\"{address}\"]"),
    }
}
