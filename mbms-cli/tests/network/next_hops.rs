//! Next hops, and changes to them while media flows.

use std::time::Duration;

use mbms_api::Backend;
use mbms_lab::{Namespace, Veth, wait_until};

use crate::support::{Bed, Family, Sender, Sink, V4, V6, drops, numbered, voice};

on_every_backend!(
    a_changed_mac_is_followed,
    a_destination_behind_a_router_follows_its_route,
    a_link_that_comes_back_needs_no_restart,
    a_destination_on_this_host_is_reached,
);

/// Sends until something new comes through.
#[track_caller]
fn wait_for_passage(sender: &Sender, sink: &Sink) {
    let payload = fastrand::u64(..).to_be_bytes();
    let passes = || {
        sender.send(&payload);
        std::iter::from_fn(|| sink.next_within(Duration::from_millis(20)))
            .find(|(arrived, _)| *arrived == payload)
    };
    wait_until("a datagram to pass", passes).unwrap();
}

/// Nobody announces the change, so the entry has to age and be probed as if the kernel used it.
fn a_changed_mac_is_followed(backend: Backend) {
    let bed = Bed::new();
    for version in ["ipv4", "ipv6"] {
        for (key, value) in [
            ("base_reachable_time_ms", "200"),
            ("delay_first_probe_time", "0"),
            ("retrans_time_ms", "100"),
        ] {
            let key = format!("{version}/neigh/sgimb0/{key}");
            bed.sgimb.namespace().sysctl(&key, value).unwrap();
        }
    }
    let plane = bed.start(backend);
    let ends = [(5000, V4), (5001, V6)].map(|(port, family)| {
        plane.put(port, &family.relay(port));
        (bed.sender(family, port), bed.sink(family, port))
    });
    let all_pass = || {
        ends.iter()
            .for_each(|(sender, sink)| wait_for_passage(sender, sink))
    };
    all_pass();
    bed.gateway.set_mac([2, 0, 0, 0, 0, 77]).unwrap();
    all_pass();
    bed.sgimb.set_mac([2, 0, 0, 0, 0, 78]).unwrap();
    all_pass();
}

fn a_destination_behind_a_router_follows_its_route(backend: Backend) {
    let (bed, beyond) = (Bed::new(), Namespace::new().unwrap());
    let router = bed.gateway.namespace();
    let (near, far) = Veth::new()
        .connect((router, "far0"), (&beyond, "enb0"))
        .unwrap();
    router.sysctl("ipv4/ip_forward", "1").unwrap();
    router.sysctl("ipv6/conf/all/forwarding", "1").unwrap();
    let plane = bed.start(backend);
    for (family, network, len, everywhere) in [
        (V4, "203.0.113.", 24, "0.0.0.0/0"),
        (V6, "2001:db8:3::", 64, "::/0"),
    ] {
        let (via, to) = (format!("{network}1"), format!("{network}2"));
        near.add_address(&format!("{via}/{len}")).unwrap();
        far.add_address(&format!("{to}/{len}")).unwrap();
        far.add_route(everywhere, Some(&via)).unwrap();
        let mut flow = family.relay(5000);
        flow.output.destination = Family::at(&to, 5000);
        let (sender, sink) = (
            bed.sender(family, 5000),
            Sink::new(&far, flow.output.destination),
        );
        plane.put(1, &flow);
        if backend == Backend::AfXdp {
            plane.wait_for_blockage(1, Some("no route to"));
        }
        bed.sgimb
            .add_route(everywhere, Some(family.gateway))
            .unwrap();
        wait_for_passage(&sender, &sink);

        // The server takes the address over, and the route moves to the other interface.
        bed.server.add_address(&format!("{to}/{len}")).unwrap();
        let sink = Sink::new(&bed.server, flow.output.destination);
        let prefix = format!("{network}0/{len}");
        bed.mb2u.add_route(&prefix, Some(family.server)).unwrap();
        wait_for_passage(&sender, &sink);
    }
}

fn a_link_that_comes_back_needs_no_restart(backend: Backend) {
    let bed = Bed::new();
    let (plane, sender, sink) = (bed.start(backend), bed.sender(V4, 5000), bed.sink(V4, 5000));
    plane.put(1, &V4.relay(5000));
    // Our own ends, and the far end, which takes only the carrier away.
    for (link, is_outbound) in [(&bed.sgimb, true), (&bed.gateway, true), (&bed.mb2u, false)] {
        wait_for_passage(&sender, &sink);
        link.set_up(false).unwrap();
        if is_outbound {
            sender.send_all(&numbered(0..20));
            if backend == Backend::AfXdp {
                plane.wait_for_blockage(1, Some(""));
            }
        }
        link.set_up(true).unwrap();
    }
    wait_for_passage(&sender, &sink);
    let is_at_rest = || (plane.status().counters.waiting == 0).then_some(());
    wait_until("every datagram to be accounted for", is_at_rest).unwrap();
}

fn a_destination_on_this_host_is_reached(backend: Backend) {
    let bed = Bed::new();
    let plane = bed.start(backend);
    for to in ["127.0.0.2", V4.sgimb, V6.sgimb] {
        let mut flow = V4.relay(5000);
        flow.output.destination = Family::at(to, 6000);
        let sink = Sink::new(&bed.sgimb, flow.output.destination);
        plane.put(1, &flow);
        bed.sender(V4, 5000).send_all(&numbered(0..10));
        sink.expect(&numbered(0..10));
    }
}

#[test]
fn packets_wait_for_a_next_hop_that_answers_late() {
    let bed = bed!();
    let key = "ipv4/neigh/sgimb0/retrans_time_ms";
    bed.sgimb.namespace().sysctl(key, "50").unwrap();
    let (mut plane, mut flow) = (bed.start(Backend::AfXdp), V4.bearer(5000));
    flow.output.destination = Family::at("198.51.100.3", 5000);
    let sink = Sink::new(&bed.gateway, Family::at("0.0.0.0", 5000));
    plane.put(1, &flow);
    plane.wait_for_blockage(1, Some("198.51.100.3 on sgimb0 has not answered"));

    // The queue is bounded, and what stays in it too long is given up.
    let (sender, packets) = (bed.sender(V4, 5000), voice(V4, 320));
    sender.send_all(&packets[..300]);
    assert_eq!(plane.settled(300).dropped, drops(&[("no_next_hop", 300)]));

    sender.send_all(&packets[300..]);
    bed.gateway.add_address("198.51.100.3/24").unwrap();
    assert_eq!(sink.hear(20).packets, packets[300..]);
    plane.process.wait_for_line("next hop found").unwrap();
}

#[test]
fn a_route_by_an_unlisted_interface_is_named() {
    let bed = bed!();
    let plane = bed
        .launch(Backend::AfXdp)
        .set("xdp.interfaces", ["mb2u0"])
        .start();
    plane.put(1, &V4.relay(5000));
    plane.wait_for_blockage(1, Some("sgimb0, which is not in xdp.interfaces"));
}
