//! Seeded properties of the parsers.

use std::net::{IpAddr, SocketAddr};

use mbms_mcptt::announcement::{Announcement, Audio, Bearer};
use mbms_mcptt::mcmc::{FloorPort, Message, Subchannel};
use mbms_mcptt::report::{Listening, Report};
use mbms_mcptt::srtcp::{Keyring, MasterKey};
use mbms_mcptt::{Id, Tmgi, floor, rtcp};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use proptest::{collection, option};

use crate::bodies::{REPORT, USAGE, body};

fn id() -> impl Strategy<Value = Id> {
    "[ -~ë€]{1,80}".prop_filter_map("space around it", |text| text.parse().ok())
}

fn tmgi() -> impl Strategy<Value = Tmgi> {
    "([0-9a-f]{6}){1,2}".prop_map(|text| text.parse().unwrap())
}

prop_compose! {
    fn subchannel()(
        audio_line in 1..16_u8,
        (address, port) in any::<(IpAddr, u16)>(),
        floor in option::of((1..16_u8, any::<u16>())),
        floor_ssrc in any::<Option<u32>>(),
    ) -> Subchannel {
        let floor = floor.map(|(line, port)| FloorPort { line, port });
        Subchannel { audio_line, media: SocketAddr::new(address, port), floor, floor_ssrc }
    }
}

prop_compose! {
    fn message()(
        (kind, ssrc, monitoring) in (0..4, any::<u32>(), any::<Option<bool>>()),
        (group, tmgi, alternatives) in (id(), tmgi(), collection::vec(tmgi(), 0..4)),
        subchannel in subchannel(),
    ) -> Message {
        match kind {
            0 => Message::Map { ssrc, group, tmgi, subchannel },
            1 => Message::Unmap { ssrc, group },
            2 => Message::Paging { ssrc, group },
            _ => Message::BearerAnnouncement { tmgi, alternatives, monitoring },
        }
    }
}

fn damage() -> impl Strategy<Value = Vec<(Index, u8)>> {
    let octet = prop_oneof![any::<u8>(), proptest::sample::select(&b"<>/&\"-\n\0"[..])];
    collection::vec((any::<Index>(), octet), 1..4)
}

fn damaged(mut octets: Vec<u8>, damage: &[(Index, u8)]) -> Vec<u8> {
    for (at, octet) in damage {
        *at.get_mut(&mut octets) = *octet;
    }
    octets
}

/// The packet with a field that nobody knows put before its others, which begin at `at`.
fn with_unknown_field(mut packet: Vec<u8>, at: usize, id: u8, value: &[u8]) -> Vec<u8> {
    let length = (value.len() as u16).to_be_bytes();
    let mut field = [&[id], &length[usize::from(id < 192)..], value].concat();
    field.resize(field.len().next_multiple_of(4), 0);
    packet.splice(at..at, field);
    let words = (packet.len() / 4 - 1) as u16;
    packet[2..4].copy_from_slice(&words.to_be_bytes());
    packet
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(24_380),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn mcmc_is_read_past_an_unknown_field(message in message(), id in 100..=255_u8, value: Vec<u8>) {
        let packet = message.to_bytes();
        let fields = if packet[0] == 0x83 { 8 } else { 12 };
        prop_assert_eq!(Message::parse(&with_unknown_field(packet, fields, id, &value)), Ok(message));
    }

    #[test]
    fn floor_control_is_read_past_an_unknown_field(
        (ssrc, number, talker) in (any::<u32>(), any::<u16>(), option::of(id())),
        id in 100..=255_u8,
        value: Vec<u8>,
    ) {
        let packet = with_unknown_field(floor::state(1, number, talker.as_ref()), 12, id, &value);
        let sent = floor::Message::parse(&packet).unwrap().for_broadcast(ssrc);
        let read = floor::Message::parse(&sent).unwrap();
        prop_assert_eq!(&sent[8..], &packet[8..]);
        prop_assert_eq!(
            (read.ssrc(), read.sequence_number(), read.granted_party()),
            (ssrc, Some(number), talker)
        );
    }

    #[test]
    fn damaged_control_is_refused_or_stays_the_same_when_written_again(
        message in message(), talker in id(), damage in damage(), cut: Index,
    ) {
        let datagram = [message.to_bytes(), floor::state(1, 2, Some(&talker))].concat();
        let datagram = damaged(datagram, &damage);
        let mut keys = Keyring::new([&MasterKey::new([0; 4], [1; 16], [2; 12])]);
        for datagram in [&datagram[..], &datagram[..cut.index(datagram.len())]] {
            prop_assert!(keys.unprotect(&[datagram, &[0; 4]].concat()).is_err());
            prop_assert_eq!(rtcp::packets(datagram).collect::<Vec<_>>().concat(), datagram);
            for packet in rtcp::packets(datagram) {
                if let Ok(read) = Message::parse(packet) {
                    prop_assert_eq!(Message::parse(&read.to_bytes()), Ok(read));
                }
                if let Ok(read) = floor::Message::parse(packet) {
                    let sent = read.for_broadcast(5);
                    let again = floor::Message::parse(&sent).unwrap();
                    prop_assert_eq!(again.sequence_number(), read.sequence_number());
                    prop_assert_eq!(again.acknowledgment(5), None);
                }
            }
        }
    }

    #[test]
    fn ids_stay_text_in_xml(user in id(), session in id(), tmgi in tmgi(), listening: bool) {
        let (session, tmgis) = (Some(session), vec![tmgi]);
        let listening = vec![Listening { listening, session, general_purpose: None, tmgis }];
        let report = Report { user: Some(user), listening, suspension: Vec::new() };
        prop_assert_eq!(Report::from_body(&report.to_body()), Ok(report));
    }

    #[test]
    fn damaged_xml_gets_a_4xx_or_stays_the_same_when_written_again(damage in damage()) {
        match Report::from_body(&body(USAGE, damaged(REPORT.into(), &damage))) {
            Ok(report) => prop_assert_eq!(Report::from_body(&report.to_body()), Ok(report)),
            Err(refusal) => prop_assert!((400..500).contains(&refusal.status())),
        }
        let bearers = vec![Bearer::cancelled([1; 6].into())];
        let write = |it: &Announcement| it.to_body(&Audio::default(), false);
        let mut body = write(&Announcement { bearers, ..Announcement::default() });
        body.content = damaged(body.content, &damage);
        if let Ok(read) = Announcement::from_body(&body) {
            prop_assert_eq!(Announcement::from_body(&write(&read)), Ok(read));
        }
    }
}
