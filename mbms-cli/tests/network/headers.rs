//! IP versions, DSCP, VLAN tags and fragments.

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use mbms_api::Backend;
use mbms_lab::require;

use crate::support::{Bed, Family, Sender, V4, V6, capture, drops, frame, ip, numbered, voice};

on_every_backend!(
    every_mix_of_ip_versions_is_restored,
    dscp_ttl_and_source_are_as_asked,
    the_largest_packets_pass_in_fragments,
    fragments_have_their_sender_checked,
);

fn every_mix_of_ip_versions_is_restored(backend: Backend) {
    let bed = Bed::new();
    let plane = bed.start(backend);
    for mix in 0..8 {
        let [input, inner, output] = [0, 1, 2].map(|bit| [V4, V6][mix >> bit & 1]);
        let port = 5000 + mix as u16;
        let (sink, mut flow) = (bed.sink(output, port), output.bearer(port));
        flow.input = input.input(port);
        plane.put(port, &flow);
        let packets = voice(inner, 40);
        bed.sender(input, port).send_all(&packets);
        assert_eq!(sink.hear(40).packets, packets, "mix {mix}");
    }
    let counters = plane.settled(8 * 40);
    assert_eq!(counters.dropped, drops(&[]));
    assert!(counters.octets_out < counters.octets_in - 8 * 20 * 35);
}

fn dscp_ttl_and_source_are_as_asked(backend: Backend) {
    let bed = Bed::new();
    let (plane, tap) = (bed.start(backend), bed.gateway.packet_socket().unwrap());
    for (family, source) in [(V4, "198.51.100.7"), (V6, "2001:db8:2::7")] {
        let source = Family::at(source, 7000);
        let host_bits = if source.is_ipv4() { 32 } else { 128 };
        let address = format!("{}/{host_bits}", source.ip());
        bed.sgimb.add_address(&address).unwrap();
        let (sink, mut flow) = (bed.sink(family, 5000), family.relay(5000));
        (flow.output.dscp, flow.output.ttl) = (46, 9);
        (flow.output.source, flow.output.source_port) = (Some(source.ip()), Some(source.port()));
        plane.put(1, &flow);
        // One octet: an odd length for the checksum, and a frame that needs padding.
        bed.sender(family, 5000).send(b"x");
        assert_eq!(sink.next(), (b"x".to_vec(), source));

        let frame = capture(&tap);
        let sliced = SlicedPacket::from_ethernet(&frame).unwrap();
        let fields = match sliced.net.unwrap() {
            NetSlice::Ipv4(ip) => (ip.header().dcp().value(), ip.header().ttl()),
            NetSlice::Ipv6(ip) => (ip.header().traffic_class() >> 2, ip.header().hop_limit()),
            NetSlice::Arp(_) => unreachable!("it holds UDP"),
        };
        assert_eq!(fields, (46, 9));
        let Some(TransportSlice::Udp(udp)) = sliced.transport else {
            unreachable!("it holds UDP");
        };
        assert_ne!(udp.checksum(), 0, "the kernel had no checksum to judge");
    }
}

fn the_largest_packets_pass_in_fragments(backend: Backend) {
    let bed = Bed::new();
    let plane = bed.start(backend);
    for (port, family) in [(5000, V4), (5001, V6)] {
        let sink = bed.sink(family, port);
        plane.put(port, &family.bearer(port));
        // From what fits on both links to what fits on neither, even with its headers compressed.
        let (from, to) = (Family::at(V4.server, 53), Family::at(V4.group, 53));
        let inner = |len: usize| frame(&bed.mb2u, from, to, &vec![len as u8 & 0x3f; len - 28]);
        let packets: Vec<_> = (1430..=1500).map(|len| inner(len)[14..].to_vec()).collect();
        bed.sender(family, port).send_all(&packets);
        let mut heard = sink.hear(packets.len()).packets;
        heard.sort_by_key(Vec::len);
        assert_eq!(heard, packets);
    }
    assert_eq!(plane.settled(2 * 71).dropped, drops(&[]));
}

fn fragments_have_their_sender_checked(backend: Backend) {
    let bed = Bed::new();
    let plane = bed.start(backend);
    for (port, family) in [(5000, V4), (5001, V6)] {
        let sink = bed.sink(family, port);
        plane.put(port, &family.relay(port));
        let (from, to) = (Family::at(family.stranger, 0), family.input(port).address);
        Sender::new(&bed.server, from, to).send(&[1; 1500]);
        bed.sender(family, port).send(&[2; 1500]);
        sink.expect(&[vec![2; 1500]]);
    }
    let dropped = plane.settled(4).dropped;
    assert_eq!(dropped, drops(&[("sender_not_allowed", 2)]));
}

#[test]
fn a_narrow_link_or_route_gets_smaller_fragments() {
    let bed = bed!();
    let (plane, sink) = (bed.start(Backend::AfXdp), bed.sink(V6, 5000));
    for end in [&bed.sgimb, &bed.gateway] {
        end.set_mtu(1280).unwrap();
    }
    plane.put(1, &V6.relay(5000));
    bed.sender(V6, 5000).send(&[7; 1400]);
    sink.expect(&[vec![7; 1400]]);

    if !require::tool("ip") {
        return;
    }
    bed.gateway.set_mtu(576).unwrap();
    ip(&bed.sgimb, "route add 198.51.100.2 dev sgimb0 mtu 576");
    let sink = bed.sink(V4, 5001);
    plane.put(2, &V4.relay(5001));
    bed.sender(V4, 5001).send(&[8; 1400]);
    sink.expect(&[vec![8; 1400]]);
}

/// The kernel takes the tag out of the frame before generic XDP, as a NIC may before native XDP.
#[test]
fn vlan_tags_come_off_and_go_on() {
    let bed = bed!();
    let (injector, tap) = (bed.server.packet_socket(), bed.gateway.packet_socket());
    let (injector, tap) = (injector.unwrap(), tap.unwrap());
    let tags: [&[u8]; 3] = [&[], &[0x81, 0, 0, 7], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 7]];
    for native in ["require", "off"] {
        let launch = bed.launch(Backend::AfXdp).set("xdp.native", native);
        let plane = launch.set("xdp.vlans.sgimb0", 300).start();
        for family in [V4, V6] {
            plane.put(1, &family.relay(5000));
            let (from, to) = (Family::at(family.server, 9), family.input(5000).address);
            for (tags, payload) in tags.into_iter().zip(numbered(0..3)) {
                let mut tagged = frame(&bed.mb2u, from, to, &payload);
                tagged.splice(12..12, tags.iter().copied());
                injector.send(&tagged).unwrap();
                let sent = capture(&tap);
                let sliced = SlicedPacket::from_ethernet(&sent).unwrap();
                let ids: Vec<_> = sliced.vlan_ids().iter().map(|id| id.value()).collect();
                assert_eq!(ids, [300]);
                assert!(sent.ends_with(&payload));
            }
        }
    }
}
