//! python-diameter sets up a bearer on each example, and voice reaches the gateway's address.

use std::net::{SocketAddr, UdpSocket};
use std::process::Command;

use anyhow::Context;
use mbms_lab::{Namespace, PATIENCE, Veth, Voice, require};

use crate::{MBMS, example, python};

const SYNC_HEADER_LEN: usize = 11;

/// A namespace, and an address in it.
type Place<'a> = (&'a Namespace, &'a str);

fn check(
    config: &str,
    order: [&str; 2],
    bmsc: &Namespace,
    server: Place,
    gateway: Place,
    io: &str,
) -> anyhow::Result<()> {
    let Some(interpreter) = require::python() else {
        return Ok(());
    };
    let state = tempfile::tempdir()?;
    let mbms = |arguments: &[&str]| {
        let mut command = Command::new(MBMS);
        command.args(arguments).arg("--state-dir").arg(state.path());
        command
    };
    let mut processes = Vec::new();
    for role in order {
        let mut command = mbms(&[role, "--config", &example(config).to_string_lossy()]);
        command.env_remove("MBMS_LOG");
        let mut process = bmsc.spawn(role, command)?;
        process.wait_for_line("ready")?;
        processes.push(process);
    }
    let mut command = python(&interpreter);
    command.arg("hold_bearer.py");
    let mut holder = bmsc.spawn("the application server", command)?;
    let mb2u: SocketAddr = holder
        .wait_for_line("bearer 1")?
        .trim_start_matches("bearer ")
        .parse()?;

    let sender = server.0.run(|| UdpSocket::bind((server.1, 0)))?;
    let sink = gateway
        .0
        .run(|| UdpSocket::bind((gateway.1, mb2u.port())))?;
    sink.set_read_timeout(Some(PATIENCE))?;
    let mut headers = Vec::new();
    for packet in Voice::new(1, "192.0.2.9:4000".parse()?, "239.1.1.1:5000".parse()?).take(50) {
        sender.send_to(&packet.bytes, mb2u)?;
        let mut buffer = [0; 2048];
        let received =
            std::iter::repeat_with(|| sink.recv(&mut buffer).map(|len| buffer[..len].to_vec()));
        let pdu = received
            .take(750)
            .find(|pdu| !matches!(pdu.as_deref(), Ok([0, ..])))
            .context("nothing but closing PDUs")??;
        let payload = &packet.bytes[packet.header_len..];
        assert!(pdu[0] == 0x10 && pdu.ends_with(payload));
        headers.push(pdu.len() - SYNC_HEADER_LEN - payload.len());
    }
    assert!(headers.contains(&1), "{headers:?}");
    let status: serde_json::Value =
        serde_json::from_slice(&mbms(&["status", "--json"]).output()?.stdout)?;
    assert!(io.split('|').any(|name| status["io"] == name), "{status}");
    for mut process in [holder].into_iter().chain(processes) {
        assert!(process.terminate()?.success(), "{}", process.stderr());
    }
    Ok(())
}

#[test]
fn loopback() -> anyhow::Result<()> {
    if !require::root() {
        return Ok(());
    }
    let host = &Namespace::new()?;
    check(
        "loopback.toml",
        ["control", "dataplane"],
        host,
        (host, "127.0.0.1"),
        (host, "127.0.0.2"),
        "io_uring|socket",
    )
}

#[test]
fn xdp() -> anyhow::Result<()> {
    if !require::root() {
        return Ok(());
    }
    let (server, bmsc, gateway) = (&Namespace::new()?, &Namespace::new()?, &Namespace::new()?);
    for (far, far_address, name, address) in [
        (server, "192.0.2.1/24", "mb2u0", "192.0.2.2/24"),
        (gateway, "198.51.100.2/24", "sgimb0", "198.51.100.1/24"),
    ] {
        let (theirs, ours) = Veth::new().connect((far, "eth0"), (bmsc, name))?;
        theirs.add_address(far_address)?;
        ours.add_address(address)?;
    }
    check(
        "xdp.toml",
        ["dataplane", "control"],
        bmsc,
        (server, "192.0.2.1"),
        (gateway, "198.51.100.2"),
        "af_xdp",
    )
}
