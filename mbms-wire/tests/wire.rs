//! Our builders judged by etherparse and by fixed vectors, and our parsers on damaged input.

use etherparse::defrag::IpDefragPool;
use etherparse::{LinkExtSlice, NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use mbms_wire::sync::{Body, Error as SyncError, Pdu, Position, Totals};
use mbms_wire::udp::{Datagram, Error, Plain};
use mbms_wire::{Envelope, Simd, Template, fragment};

const ENDS: [(&str, &str); 2] = [
    ("192.0.2.1:4000", "198.51.100.2:5000"),
    ("[2001:db8::1]:4000", "[2001:db8:1::2]:5000"),
];

fn envelope((source, destination): (&str, &str), vlan: Option<u16>) -> Envelope {
    Envelope {
        source_mac: [2, 0, 0, 0, 0, 1],
        destination_mac: [2, 0, 0, 0, 0, 2],
        vlan,
        source: source.parse().unwrap(),
        destination: destination.parse().unwrap(),
        dscp: 46,
        ttl: 9,
    }
}

/// Builds on a dirty buffer, as a reused frame is.
fn wrap(envelope: &Envelope, payload: &[u8]) -> Vec<u8> {
    let mut frame = [&[0xa5; Template::ROOM][..], payload].concat();
    let start =
        Template::new(envelope)
            .unwrap()
            .wrap(&mut frame, Template::ROOM, 77, Simd::detect());
    frame.split_off(start)
}

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

#[test]
fn frames_have_the_fields_and_checksums_that_etherparse_expects() {
    let mut rng = fastrand::Rng::with_seed(768);
    for len in 0..400 {
        let envelope = envelope(ENDS[len % 2], (len % 3 == 0).then_some(100));
        let payload: Vec<u8> = (0..len / 2).map(|_| rng.u8(..)).collect();
        let frame = wrap(&envelope, &payload);
        let packet = SlicedPacket::from_ethernet(&frame).unwrap();
        assert_eq!(frame[..12], [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1]);
        let tag = packet.link_exts.first().map(|tag| match tag {
            LinkExtSlice::Vlan(tag) => (
                tag.vlan_identifier().value(),
                tag.priority_code_point().value(),
            ),
            other => panic!("{other:?}"),
        });
        assert_eq!(tag, envelope.vlan.map(|id| (id, 5)));

        let Some(TransportSlice::Udp(udp)) = packet.transport else {
            panic!("not UDP")
        };
        assert_eq!(
            (udp.source_port(), udp.destination_port(), udp.payload()),
            (4000, 5000, &*payload)
        );
        let checksum = match packet.net.unwrap() {
            NetSlice::Ipv4(ip) => {
                let ip = ip.header().to_header();
                assert_eq!(ip.header_checksum, ip.calc_header_checksum());
                assert_eq!(
                    (ip.dscp.value(), ip.time_to_live, ip.identification),
                    (46, 9, 77)
                );
                assert_eq!(
                    (ip.source, ip.destination),
                    ([192, 0, 2, 1], [198, 51, 100, 2])
                );
                udp.to_header().calc_checksum_ipv4(&ip, &payload)
            }
            NetSlice::Ipv6(ip) => {
                let ip = ip.header().to_header();
                assert_eq!(
                    (ip.traffic_class, ip.hop_limit, ip.flow_label.value()),
                    (46 << 2, 9, 0)
                );
                assert_eq!(ip.destination_addr(), envelope.destination.ip());
                udp.to_header().calc_checksum_ipv6(&ip, &payload)
            }
            other => panic!("{other:?}"),
        };
        assert_eq!(udp.checksum(), checksum.unwrap());
    }
}

#[test]
fn a_zero_checksum_is_sent_as_all_ones() {
    let envelope = envelope(ENDS[0], None);
    let cancelling = wrap(&envelope, &[0, 0])[40..42].to_vec();
    assert_eq!(wrap(&envelope, &cancelling)[40..42], [0xff, 0xff]);
}

#[test]
fn etherparse_reassembles_our_fragments() {
    let payload: Vec<u8> = (0..1600).map(|index| (index % 251) as u8).collect();
    for (ends, mtu) in [
        (ENDS[0], 1500),
        (ENDS[0], 576),
        (ENDS[1], 1500),
        (ENDS[1], 1280),
    ] {
        let frame = wrap(&envelope(ends, Some(7)), &payload);
        let mut pool = IpDefragPool::<(), ()>::new();
        let mut whole = None;
        for fragment in fragment::split(&frame, 18, mtu, 99) {
            let mut out = [0xa5; 2048];
            let len = fragment.write(&mut out);
            assert!(len - 18 <= mtu && whole.is_none());
            let packet = SlicedPacket::from_ethernet(&out[..len]).unwrap();
            if let Some(NetSlice::Ipv4(ip)) = &packet.net {
                assert_eq!(
                    ip.header().header_checksum(),
                    ip.header().to_header().calc_header_checksum()
                );
            }
            whole = pool.process_sliced_packet(&packet, (), ()).unwrap();
        }
        assert_eq!(whole.unwrap().payload, frame[frame.len() - 1608..]);
    }
}

#[test]
fn damaged_datagrams_are_refused_for_the_right_reason() {
    let check = |packet: &[u8]| Datagram::parse(packet)?.verify(Simd::detect());
    let (mut v4, mut v6) = (Vec::new(), Vec::new());
    PacketBuilder::ipv4([10, 0, 0, 1], [10, 0, 0, 2], 5)
        .udp(1, 2)
        .write(&mut v4, &[7; 41])
        .unwrap();
    PacketBuilder::ipv6([1; 16], [2; 16], 5)
        .udp(1, 2)
        .write(&mut v6, &[7; 41])
        .unwrap();
    for packet in [&v4, &v6] {
        let padded = [packet, &[9; 5][..]].concat();
        assert_eq!(check(&padded), Ok(()));
        assert_eq!(Datagram::parse(&padded).unwrap().payload(), [7; 41]);
        for len in 0..packet.len() {
            assert_eq!(check(&packet[..len]), Err(Error::Truncated));
        }
    }
    let datagram = Datagram::parse(&v4).unwrap();
    assert_eq!(datagram.source(), "10.0.0.1:1".parse().unwrap());
    assert_eq!(datagram.destination(), "10.0.0.2:2".parse().unwrap());

    let with = |packet: &[u8], at: usize, octets: &[u8]| {
        let mut packet = packet.to_vec();
        packet[at..][..octets.len()].copy_from_slice(octets);
        check(&packet)
    };
    assert_eq!(with(&v4, 0, &[0x55]), Err(Error::Malformed));
    assert_eq!(with(&v4, 0, &[0x44]), Err(Error::Malformed));
    assert_eq!(with(&v4, 6, &[0x20]), Err(Error::Fragment));
    assert_eq!(with(&v4, 8, &[6]), Err(Error::IpChecksum));
    assert_eq!(with(&v4, 9, &[6]), Err(Error::NotUdp));
    assert_eq!(with(&v4, 24, &[0, 7]), Err(Error::Malformed));
    assert_eq!(with(&v4, 24, &[0, 50]), Err(Error::Malformed));
    assert_eq!(with(&v4, 30, &[8]), Err(Error::Checksum));
    assert_eq!(with(&v4, 26, &[0, 0]), Ok(()));
    assert_eq!(with(&v6, 46, &[0, 0]), Err(Error::Checksum));
    // 0x0a00 + 0x0001 + 0x0a00 + 0x0002 + 17 + 49
    assert_eq!(with(&v4, 26, &[0x14, 0x45]), Err(Error::UnfinishedChecksum));
}

#[test]
fn sync_pdus_match_the_vectors_both_ways() {
    let simd = Simd::detect();
    let first = Position {
        timestamp: 100,
        packet_number: 0,
        elapsed_octets: 0,
    };
    let end = Position {
        timestamp: 100,
        packet_number: 1,
        elapsed_octets: 9,
    };
    let totals = Totals {
        packets: 1,
        octets: 9,
    };
    let type1 = hex("10 0064 0000 00000000 b599 313233343536373839");
    let type0 = hex("00 0064 0001 00000009 000001 0000000009 1c");
    let type3 = hex("30 0064 0001 00000009 000001 0000000009 81b9 0090");

    assert_eq!(first.data_header(b"123456789", simd), type1[..11]);
    assert_eq!(end.type0(totals), type0[..]);
    let mut out = [0xa5; 32];
    let len = end.write_type3(totals, &[9], &mut out, simd);
    assert_eq!(out[..len], type3);

    assert_eq!(
        Pdu::parse(&type1, simd),
        Ok(Pdu {
            position: first,
            body: Body::Data(b"123456789")
        })
    );
    assert_eq!(
        Pdu::parse(&type0, simd),
        Ok(Pdu {
            position: end,
            body: Body::Closing(totals, None)
        })
    );
    for pdu in [type1, type0, type3] {
        for len in 0..pdu.len() {
            assert!(
                Pdu::parse(&pdu[..len], simd).is_err(),
                "{len} octets of {pdu:02x?}"
            );
        }
        for at in 1..pdu.len() {
            let mut damaged = pdu.clone();
            damaged[at] ^= 0x10;
            let error = Pdu::parse(&damaged, simd).unwrap_err();
            assert!(matches!(
                error,
                SyncError::HeaderCrc | SyncError::PayloadCrc(_)
            ));
        }
    }
    assert_eq!(Pdu::parse(&[0x20; 40], simd), Err(SyncError::Type(2)));
}

#[test]
fn a_length_list_is_packed_in_twelve_bits() {
    let position = Position {
        timestamp: 0,
        packet_number: 3,
        elapsed_octets: 176,
    };
    let mut out = [0xa5; 32];
    let len = position.write_type3(Totals::default(), &[73, 73, 30], &mut out, Simd::PORTABLE);
    assert_eq!(out[19..len], hex("04 90 49 01 e0"));
    let Body::Closing(_, Some(lengths)) = Pdu::parse(&out[..len], Simd::PORTABLE).unwrap().body
    else {
        panic!("no list");
    };
    assert_eq!(lengths.iter().collect::<Vec<_>>(), [73, 73, 30]);
}

#[test]
fn the_short_cut_accepts_only_what_the_long_way_does() {
    let mut rng = fastrand::Rng::with_seed(791);
    let mut taken = 0;
    for round in 0..20_000 {
        let payload: Vec<u8> = (0..round % 120).map(|_| rng.u8(..)).collect();
        let mut buffer = [&[0xa5; 32][..], &wrap(&envelope(ENDS[0], None), &payload)].concat();
        let start = 32 + 14;
        if rng.bool() {
            buffer[start + 26..][..2].fill(0);
        }
        let (first, second) = (rng.usize(start..start + 28), rng.usize(start..buffer.len()));
        match round % 5 {
            0 => {}
            1 => buffer[second] ^= 1 << rng.u8(..8),
            2 => buffer.truncate(second),
            3 => buffer.extend([7; 9]),
            // Any header at all, with a right IP checksum.
            _ => {
                buffer[first] = rng.u8(..);
                buffer[start + 10..][..2].fill(0);
                let sum = etherparse::checksum::Sum16BitWords::new();
                let checksum = sum.add_slice(&buffer[start..][..20]).ones_complement();
                buffer[start + 10..][..2].copy_from_slice(&checksum.to_ne_bytes());
            }
        }
        let short = Plain::check(&buffer, start, Simd::detect());
        assert_eq!(short, Plain::check(&buffer, start, Simd::PORTABLE));
        assert!(short.is_some() || ![0, 3].contains(&(round % 5)));
        if let Some(plain) = short {
            let long = Datagram::parse(&buffer[start..]).unwrap();
            assert_eq!(long.verify(Simd::PORTABLE), Ok(()));
            assert_eq!(long.destination(), (plain.destination, plain.port).into());
            assert_eq!(
                (long.header_len(), long.payload().len()),
                (28, plain.payload_len)
            );
            taken += 1;
        }
    }
    assert!((8000..16_000).contains(&taken), "{taken}");
}
