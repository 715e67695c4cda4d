//! Subchannel control, floor control and SRTCP against octets that were written out apart.

use mbms_mcptt::floor::{self, Kind};
use mbms_mcptt::mcmc::{FloorPort, Message, Subchannel};
use mbms_mcptt::rtcp::{self, Error};
use mbms_mcptt::srtcp::{INDICES, Keyring, MasterKey, Refused, Session};

use crate::octets;

const GROUP: &str = "02077369 703a6740 78000000";
const TMGI: &str = "01060000 0100f110";
const SUBCHANNEL: &str = "00121200 0000138a cafebabe 00001388 ef000001";

/// An APP packet of the octets after its first word.
fn packet(subtype: u8, rest: &str) -> Vec<u8> {
    let rest = octets(rest);
    [&[0x80 | subtype, 204, 0, rest.len() as u8 / 4], &rest[..]].concat()
}

fn map(media: &str, floor_port: Option<u16>, floor_ssrc: Option<u32>) -> Message {
    Message::Map {
        ssrc: 0x1122_3344,
        group: "sip:g@x".parse().unwrap(),
        tmgi: "00000100f110".parse().unwrap(),
        subchannel: Subchannel {
            audio_line: 1,
            media: media.parse().unwrap(),
            floor: floor_port.map(|port| FloorPort { line: 2, port }),
            floor_ssrc,
        },
    }
}

#[test]
fn map_has_eight_subchannel_forms() {
    let (v4, v6) = ("239.0.0.1:5000", "[ff3e::1]:5000");
    let (port, ssrc) = (Some(5002), Some(0xcafe_babe));
    for (media, port, ssrc, field) in [
        (v4, None, None, "000a1000 00001388"),
        (v4, port, None, "000e1200 0000138a 00001388"),
        (v4, None, ssrc, "000e1000 cafebabe 00001388"),
        (v4, port, ssrc, "00121200 0000138a cafebabe 00001388"),
        (v6, None, None, "00161010 00001388"),
        (v6, port, None, "001a1210 0000138a 00001388"),
        (v6, None, ssrc, "001a1010 cafebabe 00001388"),
        (v6, port, ssrc, "001e1210 0000138a cafebabe 00001388"),
    ] {
        let address = match media == v4 {
            true => "ef000001",
            false => "ff3e0000 00000000 00000000 00000001",
        };
        let fields = format!("11223344 4d434d43 {GROUP} {TMGI} {field} {address}");
        assert_eq!(map(media, port, ssrc).to_bytes(), packet(0, &fields));
        assert_eq!(
            Message::parse(&packet(0, &fields)),
            Ok(map(media, port, ssrc))
        );
    }
}

#[test]
fn fields_come_in_any_order_among_unknown_ones() {
    let (short, long) = ("63030102 03000000", "c8000502 07000000");
    let fields = format!("11223344 4d434d43 {long} {SUBCHANNEL} {short} {TMGI} {GROUP}");
    let expected = map("239.0.0.1:5000", Some(5002), Some(0xcafe_babe));
    assert_eq!(Message::parse(&packet(0, &fields)), Ok(expected));
}

#[test]
fn a_message_without_a_mandatory_field_is_refused() {
    let parse = |subtype, fields: String| {
        Message::parse(&packet(subtype, &format!("11223344 4d434d43 {fields}")))
    };
    let huge_port = "000a1000 00011388 ef000001";
    let missing = |field| Err(Error::Missing(field));
    assert_eq!(parse(0, format!("{GROUP} {SUBCHANNEL}")), missing("TMGI"));
    assert_eq!(
        parse(0, format!("{GROUP} {TMGI} {huge_port}")),
        missing("MBMS Subchannel")
    );
    assert_eq!(parse(1, TMGI.into()), missing("MCPTT Group ID"));
    assert_eq!(parse(9, GROUP.into()), Err(Error::Unknown));
}

#[test]
fn the_other_three_messages_go_both_ways() {
    let (ssrc, group) = (0x1122_3344, || "sip:g@x".parse().unwrap());
    let about_group = format!("11223344 4d434d43 {GROUP}");
    let bearer = Message::BearerAnnouncement {
        tmgi: "00000100f110".parse().unwrap(),
        alternatives: vec!["0000ab".parse().unwrap()],
        monitoring: Some(true),
    };
    let about_bearer = format!("4d434d43 {TMGI} 01030000 ab000000 03010100");
    let with_ssrc = packet(3, &format!("11223344 {about_bearer}"));
    assert_eq!(Message::parse(&with_ssrc).as_ref(), Ok(&bearer));
    let (unmap, paging) = (
        Message::Unmap {
            ssrc,
            group: group(),
        },
        Message::Paging {
            ssrc,
            group: group(),
        },
    );
    for (message, bytes) in [
        (unmap, packet(1, &about_group)),
        (paging, packet(2, &about_group)),
        (bearer, packet(3, &about_bearer)),
    ] {
        assert_eq!(message.to_bytes(), bytes);
        assert_eq!(Message::parse(&bytes), Ok(message));
    }
}

#[test]
fn a_datagram_holds_several_messages() {
    let idle = packet(5, "00000001 4d435054 08020007");
    let datagram = [&idle[..], &idle, &idle[..9]].concat();
    let kinds = rtcp::packets(&datagram).map(|it| floor::Message::parse(it).map(|it| it.kind()));
    let expected = [Ok(Kind::Idle), Ok(Kind::Idle), Err(Error::NotRtcp)];
    assert_eq!(kinds.collect::<Vec<_>>(), expected);
}

fn key() -> MasterKey {
    let count = |from: u8| move |at: usize| from + at as u8;
    let (key, salt) = (
        std::array::from_fn(count(0)),
        std::array::from_fn(count(0xa0)),
    );
    MasterKey::new([0x50, 0, 0, 1], key, salt)
}

#[test]
fn srtcp_gives_what_libsrtp_gave() {
    let plain = packet(1, &format!("11223344 4d434d43 {GROUP}"));
    let protected = octets(
        "81cc0005 11223344 10723794 e55f929b b73ce34d b8aa37f9
         5816e726 024a53cf f4c08a3a 431735ce 80000001 50000001",
    );
    assert_eq!(
        Session::new(&key()).protect(&plain, 1),
        Some(protected.clone())
    );
    assert_eq!(Keyring::new([&key()]).unprotect(&protected), Ok(plain));
}

#[test]
fn srtcp_refuses_changes_replays_and_spent_keys() {
    let plain = packet(5, "00000001 4d435054 08020007");
    let (session, mut ring) = (Session::new(&key()), Keyring::new([&key()]));
    let protect = |index| session.protect(&plain, index).unwrap();
    for at in 0..protect(0).len() {
        let mut changed = protect(0);
        changed[at] ^= 0x80;
        assert!(ring.unprotect(&changed).is_err(), "octet {at}");
    }
    for (index, is_new) in [
        (500, true),
        (499, true),
        (499, false),
        (372, false),
        (373, true),
    ] {
        let expected = is_new.then(|| plain.clone()).ok_or(Refused::Replayed);
        assert_eq!(ring.unprotect(&protect(index)), expected, "index {index}");
    }
    assert!(ring.unprotect(&protect(INDICES - 1)).is_ok());
    assert_eq!(session.protect(&plain, INDICES), None);
    assert_eq!(format!("{:?}", key()), "MasterKey(50000001)");
}
