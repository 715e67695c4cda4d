//! Received = sent + dropped, by named reason.

use mbms_api::Backend;
use mbms_lab::{Veth, wait_until};
use nix::sys::signal::Signal;

use crate::support::{Bed, Family, Frozen, Plane, V4, V6, drops, frame, numbered, voice};

on_every_backend!(
    bad_payloads_are_counted_under_their_reasons,
    what_the_kernel_drops_during_a_pause_is_counted,
    frames_come_back_from_every_drop,
);

fn bad_payloads_are_counted_under_their_reasons(backend: Backend) {
    let bed = Bed::new();
    let (plane, sink, sender) = (bed.start(backend), bed.sink(V4, 5000), bed.sender(V4, 5000));
    plane.put(1, &V4.bearer(5000));
    let packets = voice(V4, 10);
    sender.send_all(&packets[..5]);
    sender.send_all(&[vec![], vec![0; 30], vec![0x45; 1537], vec![0x45; 20_000]]);
    sender.send_all(&packets[5..]);
    assert_eq!(sink.hear(10).packets, packets);
    let expected = drops(&[("empty", 1), ("not_ip", 1), ("oversized", 2)]);
    assert_eq!(plane.settled(14).dropped, expected);
    assert_eq!(plane.flow(1).counters.dropped, expected);

    // The totals keep the counts of a flow that is gone.
    plane.delete(1);
    assert_eq!(plane.settled(14).dropped, expected);
}

fn pause(plane: &mut Plane) {
    plane.process.signal(Signal::SIGSTOP).unwrap();
    let is_stopped = |task: std::io::Result<std::fs::DirEntry>| {
        let status = std::fs::read_to_string(task.unwrap().path().join("status"));
        status.is_ok_and(|status| status.contains("(stopped)"))
    };
    let tasks = format!("/proc/{}/task", plane.process.id());
    let all_stopped = || {
        std::fs::read_dir(&tasks)
            .unwrap()
            .all(is_stopped)
            .then_some(())
    };
    wait_until("the process to stop", all_stopped).unwrap();
}

fn what_the_kernel_drops_during_a_pause_is_counted(backend: Backend) {
    const COUNT: u64 = 5000;
    let bed = Bed::new();
    let mut plane = bed.launch(backend).set("ring_size", 256).start();
    let (sink, sender) = (bed.sink(V4, 5000), bed.sender(V4, 5000));
    plane.put(1, &V4.relay(5000));
    sender.send(b"resolves");
    sink.next();

    pause(&mut plane);
    let payloads: Vec<_> = numbered(0..COUNT as u32)
        .iter()
        .map(|short| short.repeat(14))
        .collect();
    sender.send_all(&payloads);
    plane.process.signal(Signal::SIGCONT).unwrap();
    let counters = plane.settled(1 + COUNT);
    let is_expected = |reason: &String| match backend {
        Backend::AfXdp => reason.starts_with("rx_"),
        _ => reason == "socket_overflow",
    };
    let reasons = &counters.dropped;
    assert!(
        !reasons.is_empty() && reasons.keys().all(is_expected),
        "{counters:?}"
    );
    sink.expect(&payloads[..counters.sent as usize - 1]);
    sender.send(b"afterwards");
    sink.expect(&[b"afterwards".to_vec()]);
}

/// Drops more packets than there are frames.
fn frames_come_back_from_every_drop(backend: Backend) {
    let bed = Bed::new();
    let plane = bed.launch(backend).set("ring_size", 256).start();
    let (sender, mut flow) = (bed.sender(V4, 5000), V4.bearer(5000));
    flow.max_bit_rate = Some(1);
    plane.put(1, &flow);
    plane.wait_for_blockage(1, None);
    let unwanted = [
        vec![],
        vec![0; 30],
        vec![0x45; 1600],
        voice(V4, 1).remove(0),
    ];
    let rounds = plane.status().frames / 50 + 1;
    for round in 1..=rounds {
        (0..50).for_each(|_| sender.send_all(&unwanted));
        plane.settled(round * 200);
    }
    let sink = bed.sink(V4, 5001);
    plane.put(2, &V4.relay(5001));
    bed.sender(V4, 5001).send_all(&numbered(0..200));
    sink.expect(&numbered(0..200));
}

/// On sockets the kernel makes these checks.
#[test]
fn af_xdp_checks_lengths_and_checksums_itself() {
    let bed = bed!();
    let (plane, injector) = (
        bed.start(Backend::AfXdp),
        bed.server.packet_socket().unwrap(),
    );
    let [v4, v6] = [(1, V4), (2, V6)].map(|(id, family)| {
        plane.put(id, &family.relay(5000));
        let (from, to) = (Family::at(family.server, 9), family.input(5000).address);
        frame(&bed.mb2u, from, to, &[7; 50])
    });
    let send_with = |frame: &[u8], offset: usize, octets: &[u8]| {
        let mut frame = frame.to_vec();
        frame[offset..][..octets.len()].copy_from_slice(octets);
        injector.send(&frame).unwrap();
    };
    send_with(&v4, 22, &[1]); // TTL
    send_with(&v4, 60, &[0]); // payload
    send_with(&v6, 80, &[0]); // payload
    send_with(&v6, 60, &[0, 0]); // UDP checksum, which IPv6 must have
    send_with(&v4, 38, &[0, 7]); // UDP length
    send_with(&v6, 58, &[1, 0]); // UDP length
    send_with(&v4[..70], 0, &[]);
    send_with(&v6[..70], 0, &[]);
    send_with(&v4, 40, &[0, 0]); // UDP checksum, which IPv4 may lack
    let expected = [
        ("ip_checksum", 1),
        ("udp_checksum", 3),
        ("malformed", 2),
        ("truncated", 2),
    ];
    assert_eq!(plane.settled(9).dropped, drops(&expected));
}

#[test]
fn an_unfinished_checksum_has_its_cause_named() {
    let bed = bed!(Veth::new().checksum_offload());
    let (mut plane, sink) = (bed.start(Backend::AfXdp), bed.sink(V4, 5000));
    plane.put(1, &V4.relay(5000));
    plane.put(2, &V6.relay(5000));
    for family in [V4, V6] {
        bed.sender(family, 5000).send(b"voice");
    }
    let dropped = plane.settled(2).dropped;
    assert_eq!(dropped, drops(&[("udp_checksum_unfinished", 2)]));
    plane
        .process
        .wait_for_line("ethtool -K DEV tx off")
        .unwrap();

    bed.server.disable_tx_checksum().unwrap();
    bed.sender(V4, 5000).send(b"voice");
    sink.expect(&[b"voice".to_vec()]);
}

/// A veth refuses what is too long for its peer.
#[test]
fn frames_that_the_device_refuses_are_counted_for_their_flow() {
    let bed = bed!();
    let (plane, sink) = (bed.start(Backend::AfXdp), bed.sink(V4, 5000));
    bed.gateway.set_mtu(1280).unwrap();
    plane.put(1, &V4.relay(5000));
    plane.put(2, &V4.relay(5001));
    plane.wait_for_blockage(2, None);
    let (passing, refused) = (bed.sender(V4, 5000), bed.sender(V4, 5001));
    let frozen = Frozen::thread(&plane, "worker-0");
    for payload in numbered(0..100) {
        passing.send(&payload);
        (0..payload[3] % 3).for_each(|_| refused.send(&[0; 1400]));
    }
    drop(frozen);
    sink.expect(&numbered(0..100));
    assert_eq!(plane.settled(199).sent, 100);
    assert_eq!(plane.flow(2).counters.dropped, drops(&[("tx_failed", 99)]));
}
