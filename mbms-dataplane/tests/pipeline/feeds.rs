use std::net::SocketAddr;

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use mbms_api::{Feed, Flow, InnerHeader, Input, RohcProfile};
use mbms_dataplane::testing::Rig;
use mbms_rohc::Version;

use crate::harness::*;

const VOICE_IP_AND_UDP: usize = 28;

fn feed(port: u16, to: Option<&str>) -> Feed {
    let senders = vec!["192.0.2.1/32".parse().unwrap()];
    let inner = to.map(|to| {
        let to: SocketAddr = to.parse().unwrap();
        let from = ["[2001:db8::1]:4000", "10.0.0.1:4000"][usize::from(to.is_ipv4())];
        InnerHeader::new(from.parse().unwrap(), to)
    });
    Feed::new(Input::new(([192, 0, 2, 2], port).into(), senders), inner)
}

fn feed_with(rig: &mut Rig, feed: &Feed, rtp: &[u8], millis: u64) {
    assert!(rig.inject(&frame_from(9, feed.input.address, rtp)));
    rig.run(at(millis));
}

fn rtp(sequence_number: u8) -> Vec<u8> {
    vec![0x80, 97, 0, sequence_number, 0, 0, 0, 0, 1, 2, 3, 4, 0xaa]
}

/// The UDP destination port and payload of an IP packet whose checksums etherparse accepts.
fn unwrapped(packet: &[u8]) -> (u16, Vec<u8>) {
    let sliced = SlicedPacket::from_ip(packet).unwrap();
    let Some(TransportSlice::Udp(udp)) = sliced.transport else {
        panic!("not UDP");
    };
    let checksum = match sliced.net.unwrap() {
        NetSlice::Ipv4(ip) => {
            let header = ip.header().to_header();
            assert_eq!(header.header_checksum, header.calc_header_checksum());
            assert!(header.dont_fragment);
            Ok(0)
        }
        NetSlice::Ipv6(ip) => {
            (udp.to_header()).calc_checksum_ipv6(&ip.header().to_header(), udp.payload())
        }
        NetSlice::Arp(_) => panic!("ARP"),
    };
    assert_eq!(udp.checksum(), checksum.unwrap());
    (udp.destination_port(), udp.payload().to_vec())
}

fn rig_with(flow: &Flow, feeds: &[&Feed]) -> Rig {
    let mut rig = rig();
    rig.put(0, flow, at(0)).unwrap();
    (feeds.iter().zip(1..)).for_each(|(feed, slot)| rig.put_feed(slot, 0, feed));
    rig
}

#[test]
fn one_copy_of_each_packet_leaves_with_the_least_header() {
    for (profile, version, to, least) in [
        (RohcProfile::Rtp, Version::V1, "239.1.1.1:5004", 1),
        (RohcProfile::RtpV2, Version::V2, "239.1.1.1:5004", 1),
        (RohcProfile::RtpV2, Version::V2, "[ff3e::1]:5004", 3),
    ] {
        let feed = feed(30_000, Some(to));
        let mut rig = rig_with(&compressing(0, profile, &[5004]), &[&feed]);
        let (mut offered, mut stream) = (Vec::new(), Stream::default());
        for packet in voice(3, 5004).take(500) {
            let millis = packet.at.as_millis() as u64;
            let rtp = &packet.bytes[VOICE_IP_AND_UDP..];
            (0..3).for_each(|_| feed_with(&mut rig, &feed, rtp, millis));
            offered.push((5004, rtp.to_vec()));
            stream.take(&sent(&mut rig)[&0]);
        }
        let restored = stream.decompressed(version, 15, 0);
        assert!(restored.iter().map(|ip| unwrapped(ip)).eq(offered.clone()));
        assert_eq!(drops(&rig), [("duplicate".into(), 1000)]);

        let steady = (stream.payloads.iter().zip(&offered))
            .filter(|((_, rohc), (_, rtp))| rohc.len() == least + rtp.len() - 12);
        let steady = steady.count();
        assert!(steady > 250, "{profile:?} to {to}: {steady}");
    }
}

#[test]
fn feeds_and_the_flows_own_input_share_one_bearer() {
    let flow = bearer(0);
    let (a, b) = (
        feed(30_000, Some("239.1.1.1:1")),
        feed(30_001, Some("239.1.1.1:2")),
    );
    let mut rig = rig_with(&flow, &[&a, &b]);
    feed_with(&mut rig, &a, &rtp(1), 0);
    feed_with(&mut rig, &b, &rtp(1), 0);
    offer(&mut rig, &flow, b"as it is", at(0));
    let mut payloads = Stream::of(&sent(&mut rig)[&0]).payloads;
    assert_eq!(payloads.pop().unwrap().1, b"as it is");
    let inner: Vec<_> = payloads.iter().map(|(_, ip)| unwrapped(ip)).collect();
    assert_eq!(inner, [(1, rtp(1)), (2, rtp(1))]);
}

#[test]
fn a_feed_drops_by_name_and_keeps_its_memory_across_a_change() {
    let (open, closed) = (feed(30_000, Some("239.1.1.1:1")), feed(30_000, None));
    let mut rig = rig_with(&bearer(0), &[&closed]);
    feed_with(&mut rig, &open, &rtp(1), 0);
    rig.put_feed(1, 0, &open);
    let mut too_long = rtp(2);
    too_long.resize(1520, 0);
    let rtcp = [0x80, 204, 0, 2, 1, 2, 3, 4, 0, 0, 0, 0];
    for payload in [&*rtp(1), &rtp(1)[..11], &rtcp, &[0x45; 40], &too_long] {
        feed_with(&mut rig, &open, payload, 1);
    }
    rig.put_feed(1, 0, &feed(30_000, Some("239.1.1.2:1")));
    feed_with(&mut rig, &open, &rtp(1), 2);
    rig.remove(1, at(3));
    feed_with(&mut rig, &open, &rtp(3), 3);

    let expected = [
        ("duplicate", 1),
        ("no_flow", 1),
        ("not_rtp", 3),
        ("oversized", 1),
        ("unmapped", 1),
    ];
    assert_eq!(drops(&rig), expected.map(|(name, n)| (name.into(), n)));
    assert_eq!(Stream::of(&sent(&mut rig)[&0]).payloads.len(), 1);
    assert_eq!((rig.counters().received, rig.frames_in_use()), (8, 0));
}
