//! Changes under load, crashes, stalls and stops.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mbms_api::Backend;
use mbms_lab::{Veth, require, wait_until};
use mbms_wire::Simd;
use mbms_wire::sync::{Body, Pdu};
use nix::sys::signal::Signal;

use crate::support::{Bed, Frozen, V4, drops, has_xdp_program, ip, numbered, voice};

on_every_backend!(
    changing_one_flow_loses_no_packet_of_another,
    changing_a_flow_keeps_its_own_stream_whole,
    control_restores_the_flows_after_kill_9,
    a_stalled_worker_ends_the_process,
    sigterm_closes_the_open_sequences,
);

fn changing_one_flow_loses_no_packet_of_another(backend: Backend) {
    let bed = Bed::new();
    let (plane, sink) = (bed.start(backend), bed.sink(V4, 5000));
    plane.put(1, &V4.relay(5000));
    let (steady, victim) = (bed.sender(V4, 5000), bed.sender(V4, 5001));
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            let (other, mut next) = (voice(V4, 50), 0);
            while !is_done.load(Ordering::Relaxed) {
                let payloads = numbered(next..next + 50);
                steady.send_all(&payloads);
                victim.send_all(&other);
                sink.expect(&payloads);
                next += 50;
            }
            u64::from(next)
        });
        let churn = scope.spawn(|| {
            for _ in 0..15 {
                plane.put(2, &V4.relay(5001));
                plane.put(2, &V4.bearer(5001));
                // The port is free again within the request that frees it.
                let outcome = plane.change(&[2], [(3, V4.bearer(5001))].into_iter());
                assert_eq!(outcome.refused.first_key_value(), None);
                plane.put(3, &V4.bearer(5002));
                plane.replace("test", &[(1, V4.relay(5000))]);
            }
        });
        let churned = churn.join();
        is_done.store(true, Ordering::Relaxed);
        churned.unwrap();
        let sent = traffic.join().unwrap();
        let counters = plane.flow(1).counters;
        assert_eq!((counters.received, counters.dropped), (sent, drops(&[])));
    });
    let is_at_rest = || (plane.status().counters.waiting == 0).then_some(());
    wait_until("every datagram to be accounted for", is_at_rest).unwrap();
}

fn changing_a_flow_keeps_its_own_stream_whole(backend: Backend) {
    let bed = Bed::new();
    let (plane, sink, mut flow) = (bed.start(backend), bed.sink(V4, 5000), V4.bearer(5000));
    let (sender, packets) = (bed.sender(V4, 5000), voice(V4, 200));
    for (round, burst) in packets.chunks(10).enumerate() {
        // Every other put changes nothing.
        flow.output.dscp = round as u8 / 2;
        plane.put(1, &flow);
        sender.send_all(burst);
    }
    assert_eq!(sink.hear(200).packets, packets);
}

fn control_restores_the_flows_after_kill_9(backend: Backend) {
    if !require::tool("ip") {
        return;
    }
    let bed = Bed::of(&Veth::new().queues(2));
    let launch = bed.launch(backend).set("workers", 2);
    let mut plane = launch.start();
    let example = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/xdp.toml");
    let mut control = launch.spawn("control", &example);
    control.wait_for_line("programmed the data plane").unwrap();
    control.wait_for_line("ready").unwrap();
    let mut activate = Command::new(env!("CARGO_BIN_EXE_mbms"));
    activate.args(["mb2c", "activate", "--area", "1"]);
    let mut server = bed.mb2u.namespace().spawn("mb2c", activate).unwrap();
    assert!(server.wait().unwrap().success());
    let (_, bearer) = plane.flows_of("bmsc").pop_first().expect("a flow");
    let port = bearer.flow.input.address.port();
    let (sender, sink, packet) = (
        bed.sender(V4, port),
        bed.sink(V4, port),
        voice(V4, 1).remove(0),
    );
    let media_flows = |plane: &crate::support::Plane| {
        let is_programmed = || (plane.status().flows == 1).then_some(());
        wait_until("the flow", is_programmed).unwrap();
        sender.send(&packet);
        let is_there = || sink.next().0.ends_with(&packet).then_some(());
        wait_until("the packet", is_there).unwrap();
    };

    for waits_for_the_end in [true, false] {
        media_flows(&plane);
        assert_eq!(has_xdp_program(&bed.mb2u), backend == Backend::AfXdp);
        plane.process.signal(Signal::SIGKILL).unwrap();
        // Otherwise the successor finds the lock, the queues and the ports still held.
        if waits_for_the_end {
            plane.process.wait().unwrap();
            assert!(!has_xdp_program(&bed.mb2u) && !has_xdp_program(&bed.sgimb));
        }
        plane = launch.start();
    }
    media_flows(&plane);
    control.kill().unwrap();
    media_flows(&plane);
}

fn a_stalled_worker_ends_the_process(backend: Backend) {
    let bed = Bed::new();
    let mut plane = bed.launch(backend).set("workers", 2).start();
    let frozen = Frozen::thread(&plane, "worker-1");
    wait_until("the end", || frozen.has_ended().then_some(())).unwrap();
    assert_eq!(plane.process.wait().unwrap().code(), Some(1));
    let log = plane.process.stderr();
    assert!(
        log.contains("error: worker 1") && log.contains("has stalled"),
        "{log}"
    );
}

#[test]
fn sigterm_ends_a_process_whose_request_waits_for_a_stalled_worker() {
    let bed = bed!();
    let mut plane = bed.start(Backend::Socket);
    let frozen = Frozen::thread(&plane, "worker-0");
    let body = serde_json::to_string(&V4.relay(5000)).unwrap();
    let _unanswered = plane.request("PUT /v1/tables/test/flows/1", &body);
    let sockets = format!("/proc/{}/net/udp", plane.process.id());
    let is_bound = || std::fs::read_to_string(&sockets).unwrap().find(":1388 ");
    wait_until("the request to be under way", is_bound).unwrap();
    plane.process.signal(Signal::SIGTERM).unwrap();
    wait_until("the end", || frozen.has_ended().then_some(())).unwrap();
    assert_eq!(plane.process.wait().unwrap().code(), Some(1));
}

fn sigterm_closes_the_open_sequences(backend: Backend) {
    let bed = Bed::new();
    let launch = bed.launch(backend).set("workers", 2);
    let mut plane = launch.start();
    let sinks = [5000, 5001].map(|port| {
        let (sink, mut flow) = (bed.sink(V4, port), V4.bearer(port));
        // A sequence that has just begun, and would not end by itself during the test.
        let sync = flow.sync.as_mut().unwrap();
        (sync.sequence_ms, sync.msp_ms, sync.delay_ms) = (100_000, 100_000, 0);
        sync.epoch_ms = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64 - 10;
        plane.put(port, &flow);
        bed.sender(V4, port).send_all(&voice(V4, 7));
        sink
    });
    plane.settled(14);
    assert!(plane.process.terminate().unwrap().success());
    for sink in sinks {
        let [.., last] = [(); 8].map(|()| sink.next().0);
        let pdu = Pdu::parse(&last, Simd::detect()).unwrap();
        assert!(matches!(pdu.body, Body::Closing(..)) && pdu.position.packet_number == 7);
        assert_eq!(sink.next_within(Duration::from_millis(1)), None);
    }
    assert!(!launch.directory().join(mbms_api::SOCKET_NAME).exists());
}

#[test]
fn a_second_data_plane_on_the_state_directory_is_refused() {
    let bed = bed!();
    let launch = bed.launch(Backend::AfXdp);
    let (first, sink) = (launch.start(), bed.sink(V4, 5000));
    launch.is_refused_with(&["another data plane is running"]);
    first.put(1, &V4.relay(5000));
    bed.sender(V4, 5000).send_all(&numbered(0..3));
    sink.expect(&numbered(0..3));
}

#[test]
fn a_deleted_interface_ends_the_process() {
    let bed = bed!();
    if !require::tool("ip") {
        return;
    }
    let mut plane = bed.start(Backend::AfXdp);
    ip(&bed.sgimb, "link delete sgimb0");
    assert_eq!(plane.process.wait().unwrap().code(), Some(1));
    assert!(
        plane
            .process
            .stderr()
            .contains("sgimb0 (driver veth) has been removed")
    );
}
