//! The laboratory's own parts, against the real kernel.

use std::net::UdpSocket;
use std::process::Command;

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use mbms_lab::{Frame, Link, Namespace, PATIENCE, PacketSocket, Process, Veth, require};

fn pair(veth: Veth) -> (Link, Link) {
    let (here, there) = (Namespace::new().unwrap(), Namespace::new().unwrap());
    veth.connect((&here, "near0"), (&there, "far0")).unwrap()
}

fn bind(link: &Link, address: &str) -> UdpSocket {
    let socket = link.namespace().run(|| UdpSocket::bind(address)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn frame_ending_in(socket: &PacketSocket, tail: &[u8]) -> Frame {
    std::iter::from_fn(|| socket.receive(PATIENCE).unwrap())
        .find(|frame| frame.bytes.ends_with(tail))
        .unwrap()
}

fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", script]);
    command
}

#[test]
fn datagrams_cross_a_veth_pair_at_once_with_finished_checksums() {
    if !require::root() {
        return;
    }
    let (near, far) = pair(Veth::new().queues(4));
    for (link, host) in [(&near, 1), (&far, 2)] {
        link.add_address(&format!("192.0.2.{host}/24")).unwrap();
        link.add_address(&format!("2001:db8::{host}/64")).unwrap();
    }
    far.add_address("198.51.100.2/24").unwrap();
    near.add_route("198.51.100.0/24", Some("192.0.2.2"))
        .unwrap();
    let capture = far.packet_socket().unwrap();
    for (from, to) in [
        ("[2001:db8::1]:0", "[2001:db8::2]:9"),
        ("192.0.2.1:0", "198.51.100.2:9"),
    ] {
        let receiver = bind(&far, to);
        bind(&near, from).send_to(b"hello", to).unwrap();
        assert_eq!(receiver.recv(&mut [0; 16]).unwrap(), 5);
    }
    frame_ending_in(&capture, b"hello");
    let frame = frame_ending_in(&capture, b"hello");
    assert_eq!(frame.bytes[..6], far.mac().unwrap());
    let packet = SlicedPacket::from_ethernet(&frame.bytes).unwrap();
    let (Some(NetSlice::Ipv4(ip)), Some(TransportSlice::Udp(udp))) = (packet.net, packet.transport)
    else {
        panic!("not UDP on IPv4");
    };
    let right = (udp.to_header()).calc_checksum_ipv4(&ip.header().to_header(), b"hello");
    assert_eq!(Ok(udp.checksum()), right);

    near.remove_route("198.51.100.0/24", Some("192.0.2.2"))
        .unwrap();
    let unrouted = bind(&near, "192.0.2.1:0").send_to(b"hello", "198.51.100.2:9");
    assert!(unrouted.is_err());
}

#[test]
fn an_injected_frame_is_captured_with_its_vlan_tag() {
    if !require::root() {
        return;
    }
    let (near, far) = pair(Veth::new());
    let capture = far.packet_socket().unwrap();
    let sent = [&[2; 12][..], b"\x81\x00\xa0\x07\x88\xb5", &[7; 50]].concat();
    near.packet_socket().unwrap().send(&sent).unwrap();
    let frame = frame_ending_in(&capture, &[7; 50]);
    assert_eq!((frame.bytes, frame.outgoing), (sent, false));
}

#[test]
fn a_child_runs_inside_the_namespace() {
    if !require::root() {
        return;
    }
    let (near, _far) = pair(Veth::new());
    let mut child = (near.namespace().spawn("cat", shell("cat /proc/net/dev"))).unwrap();
    assert!(child.wait().unwrap().success());
    assert!(child.stdout().contains("near0:") && !child.stdout().contains("far0:"));
}

#[test]
fn a_child_outlives_the_thread_that_asked_for_it_but_not_its_guard() {
    let start = || Process::spawn("sleeper", shell("echo ready; exec sleep 600")).unwrap();
    let mut child = std::thread::spawn(start).join().unwrap();
    assert_eq!(child.wait_for_line("ready").unwrap(), "ready");
    child.ensure_running().unwrap();
    let entry = format!("/proc/{}", child.id());
    drop(child);
    assert!(!std::fs::exists(entry).unwrap());
}

#[test]
fn a_child_that_ends_early_is_reported_with_its_last_words() {
    let mut child = Process::spawn("quitter", shell("echo no such file >&2; exit 3")).unwrap();
    assert_eq!(
        child.wait_for_line("ready").unwrap_err().to_string(),
        "quitter ended early (exit status: 3):\nno such file"
    );
}
