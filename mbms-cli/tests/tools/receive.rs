//! `mbms receive`, fed with streams made here.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use mbms_lab::{Namespace, PATIENCE, Process, Veth, require};
use mbms_pcap::Protocol;
use mbms_wire::sync::{Position, Totals};
use mbms_wire::{Simd, gtpu};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

/// Each payload as a sequence of its own, closed, in the 80 ms before its stamp.
fn in_sync(payloads: &[Vec<u8>]) -> Packets {
    let (mut pdus, mut totals) = (Vec::new(), Totals::default());
    for (payload, index) in payloads.iter().zip(0..) {
        let time = START + Duration::from_millis(80) * u32::from(index);
        let mut position = Position {
            timestamp: 8 * (index + 1),
            ..Position::default()
        };
        let header = position.data_header(payload, Simd::PORTABLE);
        pdus.push((time, [&header[..], payload].concat()));
        (position.packet_number, position.elapsed_octets) = (1, payload.len() as u32);
        totals.packets += 1;
        totals.octets += payload.len() as u64;
        pdus.push((time, position.type0(totals).into()));
    }
    pdus
}

fn in_gtpu(teid: u32, pdu: &[u8]) -> Vec<u8> {
    [&gtpu::header(teid, pdu.len() as u16)[..], pdu].concat()
}

fn speech(count: usize) -> Vec<Vec<u8>> {
    without_times(voice("192.0.2.4:5004", "239.1.0.1:5004", count))
}

fn report_of(mut receiver: Process) -> Value {
    assert!(receiver.terminate().unwrap().success());
    serde_json::from_str(&receiver.stdout()).unwrap()
}

#[test]
fn a_capture_of_several_bearers_is_reported_bearer_by_bearer() {
    let (folder, packets) = (TempDir::new().unwrap(), speech(20));
    let folder = folder.path();
    let mut capture = vec![
        (START, udp(53, b"something else")),
        (START, udp(2152, b"\x32\x01")),
    ];
    for (index, (time, pdu)) in in_sync(&packets).into_iter().enumerate() {
        capture.push((time, udp(10_000, &pdu)));
        capture.push((time, udp(2152, &in_gtpu(7, &pdu))));
        let mut damaged = pdu;
        match index {
            4 => damaged[30] ^= 1,
            9 => continue,
            _ => {}
        }
        capture.push((time, udp(2152, &in_gtpu(8, &damaged))));
    }
    write_capture(&folder.join("in.pcap"), Protocol::Ip, &capture);

    let report = json(mbms(folder, "receive --capture in.pcap --json"));
    let column = |path: &str| {
        let bearers = report["bearers"].as_array().unwrap().iter();
        Value::from_iter(bearers.map(|bearer| bearer.pointer(path).unwrap().clone()))
    };
    assert_eq!(column("/teid"), json!([7, 8, null]));
    assert_eq!(column("/client/restored"), json!([20, 19, 20]));
    for fault in [
        "lost",
        "payload_crc_errors",
        "unclosed_sequences",
        "muted_packets",
        "muted_msps",
    ] {
        assert_eq!(
            column(&format!("/sync/{fault}")),
            json!([0, 1, 0]),
            "{fault}"
        );
    }
    assert_eq!(column("/sync/least_margin_ms"), json!([80, 80, 80]));
    assert_eq!(
        (
            &report["ignored"]["not_sync"],
            &report["ignored"]["not_gtpu"]
        ),
        (&json!(1), &json!(1))
    );

    let words = succeed(mbms(
        folder,
        "receive --capture in.pcap --teid 0x7 --write out.pcap",
    ));
    assert!(
        words.starts_with("M1 192.0.2.4 > 232.1.0.1:2152 TEID 7\n"),
        "{words}"
    );
    assert!(words.contains("faults        none"), "{words}");
    assert!(without_times(read_capture(&folder.join("out.pcap"), Protocol::Ip)) == packets);

    let words = succeed(mbms(
        folder,
        "receive --capture in.pcap --port 10000 --epoch-ms -81",
    ));
    assert!(
        words.contains("late 40") && words.contains("check --epoch-ms"),
        "{words}"
    );
}

#[test]
fn live_payloads_go_to_a_player_and_garbage_disturbs_nothing() {
    let player = UdpSocket::bind("127.0.0.1:0").unwrap();
    player.set_read_timeout(Some(PATIENCE)).unwrap();
    let port = player.local_addr().unwrap().port();
    let arguments = format!("receive --listen 127.0.0.1:0 --forward {port} --json");
    let mut receiver = Process::spawn("receive", mbms("/".as_ref(), &arguments)).unwrap();
    let ready = receiver.wait_for_line("ready").unwrap();
    let address: SocketAddr = ready.split_once("first=").unwrap().1.parse().unwrap();

    let (sender, packets) = (UdpSocket::bind("127.0.0.1:0").unwrap(), speech(10));
    for (index, (_, pdu)) in in_sync(&packets).iter().enumerate() {
        sender.send_to(&pdu[..index % 11], address).unwrap();
        sender.send_to(pdu, address).unwrap();
    }
    for packet in &packets {
        let mut payload = [0; 200];
        let len = player.recv(&mut payload).unwrap();
        assert_eq!(payload[..len], packet[28..]);
    }
    let report = report_of(receiver);
    let sync = &report["bearers"][0]["sync"];
    assert_eq!((&sync["data_pdus"], &sync["lost"]), (&json!(10), &json!(0)));
    assert!(sync["malformed"].as_u64().unwrap() >= 18);
}

#[test]
fn a_group_is_joined_for_its_source_only() {
    if !require::root() {
        return;
    }
    for (network, prefix, group, filters) in [
        ("203.0.113.", 24, "232.1.0.1:2152", "mcfilter"),
        ("2001:db8::", 64, "[ff3e::8000:1]:2152", "mcfilter6"),
    ] {
        let (gateway, enb) = (Namespace::new().unwrap(), Namespace::new().unwrap());
        let (near, far) = Veth::new().connect((&gateway, "m1"), (&enb, "m1")).unwrap();
        for (link, host) in [(&near, 1), (&far, 2), (&near, 3)] {
            (link.add_address(&format!("{network}{host}/{prefix}"))).unwrap();
        }
        near.add_route("232.0.0.0/8", None).unwrap();
        let folder = TempDir::new().unwrap();
        let join = format!("--listen {group} --source {network}1 --interface m1");
        let command = mbms(
            folder.path(),
            &format!("receive {join} --write out.pcap --json"),
        );
        let mut receiver = enb.spawn("receive", command).unwrap();
        receiver.wait_for_line("ready").unwrap();
        let filters = std::fs::read_to_string(format!("/proc/{}/net/{filters}", receiver.id()));
        assert_eq!(
            filters.unwrap().lines().count(),
            2,
            "a heading and one source"
        );

        // The last one is too long for the link, and so arrives in fragments.
        let packets = [speech(5), vec![udp(5004, &[7; 1472])]].concat();
        for host in [3, 1] {
            let socket = gateway.run(|| UdpSocket::bind((format!("{network}{host}"), 0)));
            let socket = socket.unwrap();
            for (_, pdu) in in_sync(&packets) {
                socket.send_to(&in_gtpu(9, &pdu), group).unwrap();
            }
        }
        let path = folder.path().join("out.pcap");
        wait_for_packets(&path, &packets);
        let report = report_of(receiver);
        assert!(without_times(read_capture(&path, Protocol::Ip)) == packets);
        assert_eq!(report["bearers"][0]["source"], format!("{network}1"));
        assert_eq!(report["ignored"]["filtered"], 0, "the kernel filters");
    }
}

#[test]
fn wrong_usage_is_refused_with_a_reason() {
    let folder = TempDir::new().unwrap();
    write_capture(&folder.path().join("in.pcap"), Protocol::Ip, &Vec::new());
    for (arguments, status, words) in [
        ("", 2, "--listen"),
        ("--listen 127.0.0.1", 2, "an address and a port"),
        ("--listen 127.0.0.1:9-8", 2, "a range"),
        ("--capture in.pcap --sequence 15ms", 2, "multiple of 10 ms"),
        (
            "--capture in.pcap --msp 120ms",
            2,
            "multiple of the sequence length",
        ),
        ("--capture in.pcap --period 601s", 2, "at most 600 s"),
        ("--capture in.pcap --write in.pcap", 2, "the same file"),
        ("--capture missing.pcap", 1, "cannot open missing.pcap"),
        ("--listen 232.1.0.1:0 --interface lo", 1, "name its source"),
        (
            "--listen 232.1.0.1:0 --interface nothing0",
            1,
            "no interface nothing0",
        ),
    ] {
        assert_fails(
            mbms(folder.path(), &format!("receive {arguments}")),
            status,
            words,
        );
    }
}
