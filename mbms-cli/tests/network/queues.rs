//! Queues, workers and interfaces.

use std::time::{Duration, Instant};

use mbms_api::Backend;
use mbms_lab::{Veth, require, wait_until};

use crate::support::{Bed, Family, Frozen, Sink, V4, drops, ethtool, numbered, voice};

on_every_backend!(
    a_bearer_spread_over_queues_stays_in_order,
    new_flows_go_to_the_worker_with_the_fewest,
    new_flows_avoid_a_busy_worker,
    one_interface_serves_both_directions,
    sixty_four_workers_all_forward,
    an_idle_worker_sleeps_from_one_sequence_to_the_next,
);

fn a_bearer_spread_over_queues_stays_in_order(backend: Backend) {
    const SENDERS: usize = 32;
    const EACH: usize = 15;
    if !require::tool("ethtool") {
        return;
    }
    let bed = Bed::of(&Veth::new().queues(4));
    let plane = bed.launch(backend).set("workers", 3).start();
    // One bearer for each worker.
    for port in 5000..5003 {
        let sink = bed.sink(V4, port);
        plane.put(port, &V4.bearer(port));
        assert_eq!(plane.flow(port).worker, usize::from(port - 5000));
        let senders: Vec<_> = (0..SENDERS).map(|_| bed.sender(V4, port)).collect();
        let mut packets = voice(V4, SENDERS * EACH);
        for (packet, sender) in packets.iter().zip(senders.iter().cycle()) {
            sender.send(packet);
        }
        let mut next: Vec<_> = (0..SENDERS).collect();
        let mut heard = sink.hear(packets.len());
        for payload in &heard.payloads {
            let has_its_speech = |sent: &Vec<u8>| payload.ends_with(&sent[40..]);
            let index = packets.iter().position(has_its_speech).unwrap();
            assert_eq!(index, next[index % SENDERS]);
            next[index % SENDERS] += SENDERS;
        }
        packets.sort();
        heard.packets.sort();
        assert_eq!(heard.packets, packets);
    }
    if backend == Backend::AfXdp {
        let statistics = ethtool(&bed.mb2u, "-S", &[]);
        let is_used = |line: &&str| line.contains("xdp_redirect") && !line.ends_with(": 0");
        let used = statistics.lines().filter(is_used).count();
        assert_eq!(used, 4, "{statistics}");
        assert_eq!(plane.status().interfaces[0].queues, 4);
    }
}

fn new_flows_go_to_the_worker_with_the_fewest(backend: Backend) {
    let bed = Bed::new();
    let plane = bed.launch(backend).set("workers", 3).start();
    plane.put_all((5000..5009).map(|port| (port, V4.relay(port))));
    let workers = plane.status().workers;
    assert!(workers.iter().all(|worker| worker.flows == 3));

    let vacated = plane.flow(5004).worker;
    plane.delete(5004);
    plane.put(6000, &V4.relay(6000));
    assert_eq!(plane.flow(6000).worker, vacated);
}

fn new_flows_avoid_a_busy_worker(backend: Backend) {
    let bed = Bed::new();
    let plane = bed.launch(backend).set("workers", 2).start();
    plane.put(1, &V4.relay(5000));
    plane.put(2, &V4.relay(5001));
    assert_eq!(plane.flow(1).worker, 0);
    // By the count of flows alone, the tie would go to worker 0.
    let sender = bed.sender(V4, 5000);
    let placed_apart = || {
        sender.send_all(&numbered(0..50));
        plane.put(3, &V4.relay(5002));
        let worker = plane.flow(3).worker;
        plane.delete(3);
        (worker == 1).then_some(())
    };
    wait_until("the load to count", placed_apart).unwrap();
}

fn one_interface_serves_both_directions(backend: Backend) {
    let bed = Bed::of(&Veth::new().queues(2));
    let mut launch = bed.launch(backend).set("workers", 2);
    if backend == Backend::AfXdp {
        launch = launch.set("xdp.interfaces", ["mb2u0"]);
    }
    let plane = launch.start();
    for port in [5000, 5001] {
        let mut flow = V4.bearer(port);
        flow.output.destination = Family::at(V4.stranger, port);
        let (sink, packets) = (
            Sink::new(&bed.server, flow.output.destination),
            voice(V4, 50),
        );
        plane.put(port, &flow);
        bed.sender(V4, port).send_all(&packets);
        assert_eq!(sink.hear(50).packets, packets);
    }
}

fn sixty_four_workers_all_forward(backend: Backend) {
    let bed = Bed::new();
    let launch = bed.launch(backend).set("ring_size", 256);
    let (plane, sink) = (
        launch.clone().set("workers", 64).start(),
        bed.sink(V4, 4000),
    );
    let to_one_port = |port| mbms_api::Flow::new(V4.input(port), V4.output(4000));
    plane.put_all((5000..5064).map(|port| (port, to_one_port(port))));
    for (port, payload) in (5000..5064).zip(numbered(0..64)) {
        bed.sender(V4, port).send(&payload);
        sink.expect(&[payload]);
    }
    let workers = plane.status().workers;
    assert!(workers.len() == 64 && workers.iter().all(|worker| worker.received == 1));
    launch
        .set("workers", 65)
        .is_refused_with(&["workers", "1 to 64"]);
}

/// A worker that spins never goes to sleep, and one that polls does so too often.
fn an_idle_worker_sleeps_from_one_sequence_to_the_next(backend: Backend) {
    let bed = Bed::new();
    let (plane, sink) = (bed.start(backend), bed.sink(V4, 5000));
    plane.put(1, &V4.bearer(5000));
    bed.sender(V4, 5000).send_all(&voice(V4, 100));
    sink.hear(100);
    let status = plane.thread("worker-0").join("status");
    let sleeps = || -> u32 {
        let status = std::fs::read_to_string(&status).unwrap();
        let (_, rest) = status.split_once("\nvoluntary_ctxt_switches:").unwrap();
        rest.split_whitespace().next().unwrap().parse().unwrap()
    };
    let (start, before) = (Instant::now(), sleeps());
    wait_until("five sleeps", || (sleeps() >= before + 5).then_some(())).unwrap();
    assert!(start.elapsed() > Duration::from_millis(80));
}

/// The workers' sockets on a queue all take their frames from one fill ring.
#[test]
fn an_overrun_worker_leaves_frames_for_the_others() {
    let bed = bed!();
    let launch = bed.launch(Backend::AfXdp).set("ring_size", 256);
    let (plane, sink) = (launch.set("workers", 2).start(), bed.sink(V4, 5001));
    plane.put(1, &V4.relay(5000));
    plane.put(2, &V4.relay(5001));
    plane.wait_for_blockage(2, None);
    let (flood, quiet) = (bed.sender(V4, 5000), bed.sender(V4, 5001));
    quiet.send(b"resolves");
    sink.next();

    let frozen = Frozen::thread(&plane, "worker-0");
    flood.send_all(&numbered(0..1000));
    quiet.send_all(&numbered(0..100));
    drop(frozen);
    assert_eq!(plane.settled(1101).dropped, drops(&[("rx_ring_full", 744)]));
    sink.expect(&numbered(0..100));
}

#[test]
fn a_queue_added_later_is_named_as_the_cause_of_its_drops() {
    let bed = bed!(Veth::new().queues(4));
    if !require::tool("ethtool") {
        return;
    }
    ethtool(&bed.server, "-L", &["tx", "1"]);
    ethtool(&bed.mb2u, "-L", &["rx", "1"]);
    let mut plane = bed.start(Backend::AfXdp);
    plane.put(1, &V4.relay(5000));
    ethtool(&bed.mb2u, "-L", &["rx", "4"]);
    ethtool(&bed.server, "-L", &["tx", "4"]);
    (0..32).for_each(|_| bed.sender(V4, 5000).send(b"voice"));
    let counters = plane.settled(32);
    assert_eq!(counters.dropped["queue_without_socket"], 32 - counters.sent);
    plane
        .process
        .wait_for_line("restart after changing queues")
        .unwrap();
}
