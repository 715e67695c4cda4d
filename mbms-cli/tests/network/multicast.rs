//! M1, and SGi-mb on groups.

use std::net::IpAddr;

use mbms_api::{Backend, Flow, Input, Output};
use mbms_wire::gtpu;

use crate::support::{Bed, Family, Sender, Sink, V4, V6, capture, numbered, voice};

on_every_backend!(
    m1_leaves_straight_from_the_bmsc,
    a_gateway_puts_sgimb_into_m1_untouched,
    a_flow_sends_from_its_own_input_port,
    flows_on_one_group_are_told_apart_by_source_port,
);

fn to_group(family: Family, port: u16) -> Output {
    let mut output = Output::new(Family::at(family.group, port));
    output.interface = Some("sgimb0".into());
    output
}

fn m1_leaves_straight_from_the_bmsc(backend: Backend) {
    let bed = Bed::new();
    let plane = bed.start(backend);
    let macs = [[1, 0, 0x5e, 1, 1, 1], [0x33, 0x33, 0x80, 0, 0, 1]];
    for (family, mac) in [V4, V6].into_iter().zip(macs) {
        let (mut flow, tap) = (family.bearer(5000), bed.gateway.packet_socket().unwrap());
        (flow.teid, flow.output) = (Some(0xfeed), to_group(family, gtpu::PORT));
        let (sink, packets) = (
            Sink::new(&bed.gateway, flow.output.destination),
            voice(V4, 50),
        );
        plane.put(1, &flow);
        bed.sender(family, 5000).send_all(&packets);
        let heard = sink.hear(50);
        assert_eq!(heard.packets, packets);
        let (id, source) = (heard.report.id, family.sgimb.parse().unwrap());
        assert_eq!((id.teid, id.source), (Some(0xfeed), source));
        assert_eq!(capture(&tap)[..6], mac);
        plane.delete(1);
    }
}

fn a_gateway_puts_sgimb_into_m1_untouched(backend: Backend) {
    let bed = Bed::new();
    let plane = bed.start(backend);
    // Here the routing table chooses the interface.
    bed.sgimb.add_route("232.0.0.0/8", None).unwrap();
    let mut flow = Flow::new(
        V6.input(5000),
        Output::new(Family::at(V4.group, gtpu::PORT)),
    );
    flow.teid = Some(0x0102_0304);
    let (sender, sink) = (
        bed.sender(V6, 5000),
        Sink::new(&bed.gateway, flow.output.destination),
    );
    plane.put(1, &flow);
    // The second is a SYNC PDU around 1500 octets, which fragments on both links.
    for len in [18_u16, 1511] {
        let payload = vec![0xa5; len.into()];
        sender.send(&payload);
        // TS 29.281 5.1.
        let header = [[0x30, 0xff], len.to_be_bytes(), [1, 2], [3, 4]];
        sink.expect(&[[header.as_flattened(), &payload].concat()]);
    }
}

fn a_flow_sends_from_its_own_input_port(backend: Backend) {
    let bed = Bed::new();
    let plane = bed.start(backend);
    for family in [V4, V6] {
        // To the link that it receives on, and to the other; with a source address and without.
        for (link, ours, source) in [
            (&bed.server, &bed.mb2u, family.mb2u),
            (&bed.gateway, &bed.sgimb, family.sgimb),
        ] {
            for names_source in [true, false] {
                let (mut flow, source) = (family.relay(5000), Family::at(source, 5000));
                flow.output = to_group(family, 927);
                flow.output.interface = Some(ours.name().into());
                flow.output.source = names_source.then_some(source.ip());
                flow.output.source_port = Some(5000);
                let sink = Sink::new(link, flow.output.destination);
                plane.put(1, &flow);
                bed.sender(family, 5000).send(b"pdu");
                assert_eq!(sink.next(), (b"pdu".to_vec(), source));
            }
        }
    }
}

fn flows_on_one_group_are_told_apart_by_source_port(backend: Backend) {
    let bed = Bed::new();
    let plane = bed.launch(backend).set("workers", 2).start();
    let mut sent = 0;
    for family in [V4, V6] {
        let (group, server) = (
            Family::at(family.group, 927),
            family.server.parse::<IpAddr>().unwrap(),
        );
        let network = format!("{server}/{}", if server.is_ipv4() { 29 } else { 125 });
        // Joined by source, and for a whole network.
        for senders in [server.into(), network.parse().unwrap()] {
            let ends = [6000, 6001, 6002].map(|port| {
                let mut input = Input::new(group, vec![senders]);
                (input.source_port, input.interface) = (Some(port), Some("mb2u0".into()));
                plane.put(port, &Flow::new(input, V4.output(port)));
                let from = Family::at(family.server, port);
                (Sender::new(&bed.server, from, group), bed.sink(V4, port))
            });
            // Whole, and in fragments.
            for len in [100, 1500] {
                let payload = |index: usize| vec![index as u8; len];
                for (index, (sender, _)) in ends.iter().enumerate() {
                    sender.send(&payload(index));
                }
                for (index, (_, sink)) in ends.iter().enumerate() {
                    sink.expect(&[payload(index)]);
                }
                sent += 3;
            }
            assert_eq!(plane.settled(sent).sent, sent);
        }
    }
}

#[test]
fn a_group_without_a_source_port_takes_all_of_its_senders_ports() {
    let bed = bed!();
    let (plane, sink) = (bed.start(Backend::AfXdp), bed.sink(V4, 5000));
    let mut flow = V4.relay(5000);
    flow.input.address = Family::at(V4.group, 927);
    flow.input.interface = Some("mb2u0".into());
    plane.put(1, &flow);
    for payload in numbered(0..3) {
        Sender::new(&bed.server, Family::at(V4.server, 0), flow.input.address).send(&payload);
        sink.expect(&[payload]);
    }
}
