//! Senders that are not allowed, and senders that send too much.

use std::time::Instant;

use mbms_api::Backend;

use crate::support::{Bed, Family, Sender, V4, V6, drops, numbered, voice};

on_every_backend!(
    only_allowed_senders_get_through,
    a_flood_is_policed_and_costs_its_neighbour_nothing,
);

fn only_allowed_senders_get_through(backend: Backend) {
    let bed = Bed::new();
    let mut plane = bed.start(backend);
    for (port, family, other) in [(5000, V4, "::/0"), (5001, V6, "0.0.0.0/0")] {
        let (sink, mut flow) = (bed.sink(family, port), family.relay(port));
        // A prefix of the other IP version allows nobody.
        flow.input.senders.push(other.parse().unwrap());
        plane.put(port, &flow);
        let from = Family::at(family.stranger, 0);
        let stranger = Sender::new(&bed.server, from, flow.input.address);
        stranger.send_all(&numbered(0..10));
        bed.sender(family, port).send(b"allowed");
        sink.expect(&[b"allowed".to_vec()]);

        flow.input.senders.push(from.ip().into());
        plane.put(port, &flow);
        stranger.send(b"allowed now");
        sink.expect(&[b"allowed now".to_vec()]);
    }
    let dropped = plane.settled(24).dropped;
    assert_eq!(dropped, drops(&[("sender_not_allowed", 20)]));
    if backend == Backend::AfXdp {
        // XDP dropped them, and its own log says so.
        assert_eq!(plane.status().workers[0].received, 4);
        for line in [
            "port 5000: 192.0.2.9 may not send",
            "port 5001: 2001:db8:1::9 may not send",
        ] {
            plane.process.wait_for_line(line).unwrap();
        }
    }
}

fn a_flood_is_policed_and_costs_its_neighbour_nothing(backend: Backend) {
    const OCTETS_PER_SECOND: u64 = 8000;
    const ROUNDS: usize = 20;
    const FLOOD: usize = 200;
    let bed = Bed::new();
    let (plane, sinks) = (
        bed.start(backend),
        [5000, 5001].map(|port| bed.sink(V4, port)),
    );
    let start = Instant::now();
    for port in [5000, 5001] {
        let mut flow = V4.bearer(port);
        flow.max_bit_rate = Some(8 * OCTETS_PER_SECOND);
        plane.put(port, &flow);
    }
    plane.wait_for_blockage(5000, None);

    let (flood, quiet) = (voice(V4, ROUNDS * FLOOD), voice(V4, ROUNDS));
    let senders = [5000, 5001].map(|port| bed.sender(V4, port));
    for (round, burst) in flood.chunks(FLOOD).enumerate() {
        senders[0].send_all(burst);
        senders[1].send(&quiet[round]);
        // Keeps the flood within the worker's capacity, however slow the machine.
        plane.settled(((round + 1) * (FLOOD + 1)) as u64);
    }
    assert_eq!(sinks[1].hear(ROUNDS).packets, quiet);

    let counters = plane.flow(5000).counters;
    let policed = flood.len() as u64 - counters.sent;
    assert_eq!(counters.dropped, drops(&[("policed", policed)]));
    let burst = OCTETS_PER_SECOND * 160 / 1000 + 1600;
    let earned = OCTETS_PER_SECOND * (start.elapsed().as_millis() as u64 + 1) / 1000;
    assert!(
        (burst - 200..=burst + earned).contains(&counters.octets_out),
        "{counters:?}"
    );
    // What passed is numbered without gaps, and each packet of it is restored.
    let mut rest = flood.iter();
    for heard in sinks[0].hear(counters.sent as usize).packets {
        assert!(rest.any(|sent| *sent == heard));
    }
}
