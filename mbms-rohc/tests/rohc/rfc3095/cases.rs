//! Every format of profiles 0x0001 and 0x0002, drawn from RFC 3095 5.7, 5.8.6 and 5.11.
//!
//! Fields jump so far that the header's highest bits of them count.

use mbms_rohc::PacketType::{self, Ir, IrDyn, Uo0, Uo1, Uo1Id, Uo1Ts, Uor2, Uor2Id, Uor2Ts};

use super::peer::Peer;
use crate::support::Packet;

const UO_0: &str = "0 sn:4 crc3:3";
const STATIC_4: &str = "x4011 ends";
const RTP_DYNAMIC: &str = "10 0 1 0000 m:1 pt:7 sn:16 TS:32 x00 000 0 01 0 1 10 stride:14";

/// An IPv4 dynamic part with these DF, RND and NBO flags, and UDP's.
fn dynamic_4(flags: &str) -> String {
    format!("tos:8 ttl:8 id:16 {flags} 00000 x00 checksum:16")
}

fn rtp_over_ipv4(flags: &str, packet: Packet) -> Peer {
    let mut peer = Peer::new(packet, true);
    let dynamic = dynamic_4(flags);
    let ir = format!("xfd01 crc8:8 {STATIC_4} ssrc:32 {dynamic} {RTP_DYNAMIC}");
    peer.send(Ir, &ir, same);
    peer
}

fn sequential() -> Peer {
    rtp_over_ipv4("101", Packet::voice())
}

fn rtp_over_ipv6() -> Peer {
    let mut peer = Peer::new(Packet::voice(), true);
    let ir =
        format!("xfd01 crc8:8 x6 label:20 x11 ends ssrc:32 tos:8 ttl:8 x00 x0000 {RTP_DYNAMIC}");
    peer.send(Ir, &ir, |p| (p.ipv6, p.flow_label) = (true, 0xabcde));
    peer
}

fn udp_over_ipv4() -> Peer {
    let mut peer = Peer::new(Packet::voice(), false);
    let ir = format!("xfd02 crc8:8 {STATIC_4} {} sn:16", dynamic_4("101"));
    peer.send(Ir, &ir, same);
    peer
}

fn same(_: &mut Packet) {}

/// Skips so many packets, then so many more frames and IP-IDs.
fn skip(packets: u16, frames: u32, ids: u16) -> impl Fn(&mut Packet) {
    move |p| {
        p.sn += packets;
        p.timestamp += 320 * (u32::from(packets) + frames);
        p.ip_id = p.ip_id.wrapping_add(packets + ids);
    }
}

/// A format, its picture, and what it skips. It has the marker if the picture has.
type Row = (PacketType, &'static str, u16, u32, u16);

#[rustfmt::skip]
const WITH_IP_ID: [Row; 20] = [
    (Uo0,    UO_0, 13, 0, 0),
    (Uo1Id,  "10 0 offset:5 0 sn:4 crc3:3", 2, 0, 30),
    (Uo1Ts,  "10 1 ts:5 m:1 sn:4 crc3:3", 2, 20, 0),
    (Uor2Id, "110 offset:5 0 m:1 sn:6 0 crc7:7", 50, 0, 30),
    (Uor2Ts, "110 ts:5 1 m:1 sn:6 0 crc7:7", 18, 4, 0),
    (Uo1Id,  "10 0 offset:5 1 sn:4 crc3:3  00 sn:3 offset:3", 100, 0, 250),
    (Uo1Id,  "10 0 offset:5 1 sn:4 crc3:3  01 sn:3 offset:3 ts:8", 100, 80, 250),
    (Uo1Id,  "10 0 offset:5 1 sn:4 crc3:3  10 sn:3 offset:11 ts:8", 100, 80, 60_000),
    (Uo1Id,  "10 0 offset:5 1 sn:4 crc3:3  11 1 1 1 1 0 0 sn:8 10 ts:14 offset:16", 3000, 9000, 60_000),
    (Uor2Id, "110 offset:5 0 m:1 sn:6 1 crc7:7  00 sn:3 offset:3", 400, 0, 250),
    (Uor2Id, "110 offset:5 0 m:1 sn:6 1 crc7:7  01 sn:3 offset:3 ts:8", 100, 80, 250),
    (Uor2Id, "110 offset:5 0 m:1 sn:6 1 crc7:7  10 sn:3 offset:11 ts:8", 100, 80, 60_000),
    (Uor2Id, "110 offset:5 0 m:1 sn:6 1 crc7:7  11 1 0 1 0 0 0 sn:8", 15_000, 0, 30),
    (Uor2Ts, "110 ts:5 1 m:1 sn:6 1 crc7:7  00 sn:3 ts:3", 100, 80, 0),
    (Uor2Ts, "110 ts:5 1 m:1 sn:6 1 crc7:7  01 sn:3 ts:3 offset:8", 100, 80, 250),
    (Uor2Ts, "110 ts:5 1 m:1 sn:6 1 crc7:7  10 sn:3 ts:11 offset:8", 400, 40_000, 250),
    (Uor2Ts, "110 ts:5 1 m:1 sn:6 1 crc7:7  11 0 1 1 1 0 0 0 ts:7 offset:16", 0, 3000, 60_000),
    (Uor2Ts, "110 TS:5 1 m:1 sn:6 1 crc7:7  11 0 1 0 0 0 0 10 TS:14", 0, 1000, 0),
    (Uor2Ts, "110 TS:5 1 m:1 sn:6 1 crc7:7  11 0 1 0 0 0 0 110 TS:21", 0, 150_000, 0),
    (Uor2Ts, "110 TS:5 1 m:1 sn:6 1 crc7:7  11 0 1 0 0 0 0 111 TS:29", 0, 6_000_000, 0),
];

#[rustfmt::skip]
const WITHOUT_IP_ID: [Row; 7] = [
    (Uo0,  UO_0, 13, 0, 0),
    (Uo1,  "10 ts:6 m:1 sn:4 crc3:3", 2, 40, 0),
    (Uor2, "110 ts:6 m:1 sn:6 0 crc7:7", 40, 5, 0),
    (Uor2, "110 ts:6 m:1 sn:6 1 crc7:7  00 sn:3 ts:3", 300, 50, 0),
    (Uor2, "110 ts:6 m:1 sn:6 1 crc7:7  01 sn:3 ts:3 ts:8", 400, 90_000, 0),
    (Uor2, "110 ts:6 m:1 sn:6 1 crc7:7  10 sn:3 ts:11 ts:8", 400, 9_000_000, 0),
    (Uor2, "110 ts:6 m:1 sn:6 1 crc7:7  11 1 1 1 0 0 0 sn:8 10 ts:14", 15_000, 700_000, 0),
];

#[rustfmt::skip]
const UDP: [Row; 6] = [
    (Uo0,  UO_0, 15, 0, 0),
    (Uo1,  "10 offset:6 sn:5 crc3:3", 30, 0, 60),
    (Uor2, "110 sn:5 0 crc7:7", 31, 0, 0),
    (Uor2, "110 sn:5 1 crc7:7  00 sn:3 offset:3", 250, 0, 7),
    (Uor2, "110 sn:5 1 crc7:7  01 sn:3 offset:11", 250, 0, 2000),
    (Uor2, "110 sn:5 1 crc7:7  11 1 01 1 0 0 sn:8 offset:16", 8000, 0, 50_000),
];

/// The row's header amid steady ones, which show whether it updated the context.
fn jumps(mut peer: Peer, &(kind, picture, packets, frames, ids): &Row, tail: &str) -> Peer {
    let steady = |peer: &mut Peer| {
        for _ in 0..12 {
            peer.send(Uo0, &format!("{UO_0} {tail}"), same);
        }
    };
    steady(&mut peer);
    peer.send(kind, &format!("{picture} {tail}"), |p| {
        skip(packets, frames, ids)(p);
        p.marker = picture.contains("m:1");
    });
    steady(&mut peer);
    peer
}

pub(crate) fn base_headers_and_extensions() -> Vec<Peer> {
    let checksummed = Packet {
        checksum: None,
        ..Packet::voice()
    };
    let mut peers = Vec::new();
    for row in &WITH_IP_ID {
        peers.push(jumps(sequential(), row, ""));
    }
    for row in &WITHOUT_IP_ID {
        peers.push(jumps(rtp_over_ipv6(), row, ""));
        let random = rtp_over_ipv4("111", checksummed.clone());
        peers.push(jumps(random, row, "id:16 checksum:16"));
    }
    peers.extend(UDP.iter().map(|row| jumps(udp_over_ipv4(), row, "")));
    peers
}

const UOR_2_TS: &str = "110 ts:5 1 m:1 sn:6 1 crc7:7";

fn case(mut peer: Peer, script: impl FnOnce(&mut Peer) -> &mut Peer) -> Peer {
    script(&mut peer);
    peer
}

/// What extension 3 and IR-DYN change.
pub(crate) fn changes() -> Vec<Peer> {
    let ip = |rest: &str| format!("{UOR_2_TS} 11 0 0 1 0 1 0 {rest}");
    let rtp = |rest: &str| format!("{UOR_2_TS} 11 0 0 1 0 0 1 {rest}");
    vec![
        case(sequential(), |peer| {
            let edit = |p: &mut Packet| (p.tos, p.ttl, p.df) = (4, 9, false);
            peer.send(Uor2Ts, &ip("1 1 0 1 0 1 0 0 tos:8 ttl:8 x11"), edit)
                .send(Uo0, UO_0, same)
        }),
        // Each RND flag decides how its own base header is read (RFC 4815 8.3).
        case(sequential(), |peer| {
            let random = "110 ts:6 m:1 sn:6 1 crc7:7  11 0 0 1 0 1 0  00100110 id:16";
            let counted = format!("{UOR_2_TS} 11 0 0 1 1 1 0  00100100 offset:16");
            peer.send(Uor2, random, skip(0, 40, 999))
                .send(Uo0, "0 sn:4 crc3:3 id:16", skip(0, 0, 777))
                .send(Uor2Ts, &counted, skip(0, 20, 555))
                .send(Uo0, UO_0, same)
        }),
        case(sequential(), |peer| {
            peer.swapped = true;
            let swapped = format!("{UOR_2_TS} 11 0 0 1 1 1 0  00100000 offset:16");
            peer.send(Uor2Ts, &swapped, same).send(Uo0, UO_0, same)
        }),
        case(sequential(), |peer| {
            let edit = |p: &mut Packet| (p.rtp_flags, p.payload_type, p.marker) = (0xb0, 8, true);
            peer.send(Uor2Ts, &rtp("01 1 1 1 0 0 0  1 pt:7"), edit)
                .send(Uo0, UO_0, same)
        }),
        case(sequential(), |peer| {
            peer.stride = 480;
            let stride =
                "110 TS:5 1 m:1 sn:6 1 crc7:7  11 0 1 0 0 0 1 0 TS:7 01000010 10 stride:14";
            peer.send(Uor2Ts, stride, |p| p.timestamp += 7)
                .send(Uo0, UO_0, same)
                .send(Uo1Ts, "10 1 ts:5 m:1 sn:4 crc3:3", |p| p.timestamp += 960)
        }),
        case(sequential(), |peer| {
            let dynamic = format!("xf801 crc8:8 {} {RTP_DYNAMIC}", dynamic_4("001"));
            let edit = |p: &mut Packet| (p.checksum, p.df, p.sn) = (None, false, 40_000);
            peer.send(IrDyn, &dynamic, edit)
                .send(Uo0, "0 sn:4 crc3:3 checksum:16", same)
        }),
        case(udp_over_ipv4(), |peer| {
            let ttl = "110 sn:5 1 crc7:7  11 0 01 0 1 0  01100100 ttl:8";
            let dynamic = format!("xf802 crc8:8 {} sn:16", dynamic_4("101"));
            peer.send(Uor2, ttl, |p| p.ttl = 3)
                .send(IrDyn, &dynamic, |p| p.tos = 0)
                .send(Uo0, UO_0, same)
        }),
    ]
}

/// The corners of the two RFCs, in which librohc cannot follow.
pub(crate) fn corners() -> Vec<Peer> {
    let rtp = |rest: &str| format!("{UOR_2_TS} 11 0 0 1 0 0 1 {rest}");
    let list = |list: &str| rtp(&format!("01000100 {list}"));
    let csrc = |items: &'static [u32]| |p: &mut Packet| p.csrc = items.to_vec();
    let outer_ip_id = (
        Uor2,
        "110 sn:5 1 crc7:7  10 sn:3 00000000000 offset:8",
        250,
        0,
        250,
    );
    vec![
        // Extension 2 has bits for an outer header, of which there is none (RFC 3095 5.11.4).
        jumps(udp_over_ipv4(), &outer_ip_id, ""),
        // Without the payload type's octet, the padding bit is zero (RFC 4815 6.4).
        case(sequential(), |peer| {
            peer.send(Uor2Ts, &rtp("01100000 1 pt:7"), |p| p.rtp_flags = 0xa0)
                .send(Uor2Ts, &rtp("01000000"), |p| p.rtp_flags = 0x80)
        }),
        // A stride beside a scaled timestamp is ignored (RFC 4815 4.6).
        case(sequential(), |peer| {
            peer.send(Uor2Ts, &rtp("01000010 x50"), same)
                .send(Uo0, UO_0, same)
        }),
        // What UO-1-ID's extension says holds for that packet alone (RFC 4815 6.2).
        case(sequential(), |peer| {
            let once = "10 0 offset:5 1 sn:4 crc3:3  11 0 0 1 0 1 1  01100100 ttl:8 01010000";
            peer.send(Uo1Id, once, |p| (p.ttl, p.marker) = (7, true))
                .send(Uo0, UO_0, |p| p.ttl = 64)
        }),
        // An empty list of IP extension headers (RFC 3095 5.8.5.1).
        case(sequential(), |peer| {
            let picture = format!("{UOR_2_TS} 11 0 0 1 0 1 0  00101100 x80 x00");
            peer.send(Uor2Ts, &picture, same)
        }),
        // With a TIME_STRIDE of 20 ms (RFC 3095 4.5.4).
        case(sequential(), |peer| {
            peer.send(Uor2Ts, &rtp("01000001 x14"), same).send(
                Uo1Ts,
                "10 1 ts:5 m:1 sn:4 crc3:3",
                skip(0, 10, 0),
            )
        }),
        // An IR-DYN turns an RTP context into a UDP one (RFC 3095 5.11.1).
        case(sequential(), |peer| {
            peer.is_rtp = false;
            let dynamic = format!("xf802 crc8:8 {} sn:16", dynamic_4("101"));
            peer.send(IrDyn, &dynamic, same).send(Uo0, UO_0, same)
        }),
        // The four encodings of a list, each from the generation before (RFC 3095 5.8.6).
        case(sequential(), |peer| {
            let generic = "00 1 0 0011 x01  x89a0  x0000000a x0000000b x0000000c";
            let insert = "01 1 0 1011 x02 x01  0 0100100  xc0  x0000000d x0000000e";
            let remove = "10 1 0 0101 x03 x02  1 101000000000000";
            let both = "11 0 1 0000 x03  0 0100000  0 1001000  x00 xff  x0000000f";
            peer.send(Uor2Ts, &list(generic), csrc(&[10, 11, 12]))
                .send(Uor2Ts, &list(insert), csrc(&[10, 13, 11, 12, 14]))
                .send(Uor2Ts, &list(remove), csrc(&[13, 12, 14]))
                .send(Uor2Ts, &list(both), csrc(&[10, 13, 14, 15]))
                .send(Uo0, UO_0, same)
                .send(Uor2Ts, &list("00 0 1 0010 x7f x01"), csrc(&[15, 11]))
                .send(Uor2Ts, &list("x00"), csrc(&[]))
        }),
    ]
}
