use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use mbms_api::{Flow, Input, Output, PacketFilter, Rohc, RohcProfile, RohcRule, SyncSettings};
use mbms_dataplane::testing::{Now, Rig};
use mbms_lab::Voice;
use mbms_rohc::{Decompressor, DecompressorConfig, Version};
use mbms_wire::Simd;
use mbms_wire::sync::{Body, Pdu, Position};

pub(crate) const MS: u64 = 1_000_000;
const FIRST_PORT: u16 = 20_000;

/// Milliseconds into the test, at an instant that is no sequence boundary.
pub(crate) fn at(millis: u64) -> Now {
    Now {
        nanos: (1000 + millis) * MS,
        offset: 1_797_000_000_001_234_567,
    }
}

pub(crate) fn rig() -> Rig {
    Rig::new(4096, Simd::detect()).unwrap()
}

/// A bearer with SYNC and no ROHC, which sends to the port on which it receives.
pub(crate) fn bearer(slot: u32) -> Flow {
    let port = FIRST_PORT + slot as u16;
    let input = Input::new(
        ([192, 0, 2, 2], port).into(),
        vec!["192.0.2.1/32".parse().unwrap()],
    );
    let mut flow = Flow::new(input, Output::new(([198, 51, 100, 2], port).into()));
    flow.sync = Some(SyncSettings::default());
    flow
}

/// Compresses what goes to the given inner ports.
pub(crate) fn compressing(slot: u32, profile: RohcProfile, ports: &[u16]) -> Flow {
    let rule = |&port| {
        let mut filter = PacketFilter::default();
        filter.destination_port = Some(port);
        RohcRule::new(filter, profile)
    };
    let mut flow = bearer(slot);
    flow.rohc = Some(Rohc::new(15, ports.iter().map(rule).collect()));
    flow
}

pub(crate) fn voice(seed: u64, port: u16) -> Voice {
    Voice::new(
        seed,
        ([10, 0, 0, 1], 4000).into(),
        ([239, 1, 1, 1], port).into(),
    )
}

pub(crate) fn frame_from(source_port: u16, to: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let link = PacketBuilder::ethernet2([2; 6], [4; 6]);
    let ip = match to.ip() {
        IpAddr::V4(ip) => link.ipv4([192, 0, 2, 1], ip.octets(), 64),
        IpAddr::V6(ip) => link.ipv6([0x20; 16], ip.octets(), 64),
    };
    let mut frame = Vec::new();
    ip.udp(source_port, to.port())
        .write(&mut frame, payload)
        .unwrap();
    frame
}

pub(crate) fn frame(flow: &Flow, payload: &[u8]) -> Vec<u8> {
    frame_from(9, flow.input.address, payload)
}

pub(crate) fn offer(rig: &mut Rig, flow: &Flow, payload: &[u8], now: Now) {
    assert!(rig.inject(&frame(flow, payload)));
    rig.run(now);
}

/// The UDP payloads that were sent, by the slot that their port stands for.
pub(crate) fn sent(rig: &mut Rig) -> BTreeMap<u32, Vec<Vec<u8>>> {
    let mut by_slot = BTreeMap::<_, Vec<_>>::new();
    rig.drain(|frame| {
        assert!(frame.len() >= 60, "Ethernet's least frame");
        let sliced = SlicedPacket::from_ethernet(frame).unwrap();
        let Some(TransportSlice::Udp(udp)) = sliced.transport else {
            panic!("not UDP: {frame:02x?}");
        };
        let (header, payload) = (udp.to_header(), udp.payload());
        let checksum = match sliced.net.unwrap() {
            NetSlice::Ipv4(ip) => header.calc_checksum_ipv4(&ip.header().to_header(), payload),
            NetSlice::Ipv6(ip) => header.calc_checksum_ipv6(&ip.header().to_header(), payload),
            NetSlice::Arp(_) => unreachable!(),
        };
        assert_eq!(udp.checksum(), checksum.unwrap());
        by_slot
            .entry(u32::from(udp.destination_port() - FIRST_PORT))
            .or_default()
            .push(udp.payload().to_vec());
    });
    by_slot
}

pub(crate) fn drops(rig: &Rig) -> Vec<(String, u64)> {
    rig.counters().dropped.into_iter().collect()
}

/// Holds one bearer's PDUs to the counting rules, and keeps their payloads.
#[derive(Default)]
pub(crate) struct Stream {
    expected: Option<Position>,
    pub(crate) closed: Vec<u16>,
    /// With the timestamp of each.
    pub(crate) payloads: Vec<(u16, Vec<u8>)>,
}

impl Stream {
    pub(crate) fn take(&mut self, pdus: &[Vec<u8>]) {
        for pdu in pdus {
            let Pdu { position, body } = Pdu::parse(pdu, Simd::PORTABLE).unwrap();
            let first = Position {
                timestamp: position.timestamp,
                ..Position::default()
            };
            assert_eq!(position, self.expected.unwrap_or(first));
            self.expected = Some(match body {
                Body::Data(payload) => {
                    self.payloads.push((position.timestamp, payload.to_vec()));
                    Position {
                        packet_number: position.packet_number + 1,
                        elapsed_octets: position.elapsed_octets + payload.len() as u32,
                        ..position
                    }
                }
                Body::Closing(..) => {
                    self.closed.push(position.timestamp);
                    Position {
                        timestamp: (position.timestamp + 8) % 60_000,
                        ..Position::default()
                    }
                }
            });
        }
    }

    pub(crate) fn of(pdus: &[Vec<u8>]) -> Self {
        let mut stream = Self::default();
        stream.take(pdus);
        stream
    }

    /// The IP packets, from the `first` payload on. None may fail.
    pub(crate) fn decompressed(
        &self,
        version: Version,
        max_cid: u16,
        first: usize,
    ) -> Vec<Vec<u8>> {
        let mut config = DecompressorConfig::new(version, max_cid);
        config.in_order = true;
        let mut decompressor = Decompressor::new(config).unwrap();
        let mut packets = Vec::new();
        for (timestamp, payload) in &self.payloads[first..] {
            let nanos = u64::from(*timestamp) * 10 * MS;
            decompressor.decompress(payload, nanos, (), |(), result| {
                packets.push(result.unwrap().packet.to_vec())
            });
        }
        decompressor.flush(|(), result| packets.push(result.unwrap().packet.to_vec()));
        packets
    }
}

/// Plays `seconds` of voice into one flow, calling `before` ahead of each packet.
pub(crate) fn play(
    rig: &mut Rig,
    flow: &Flow,
    seconds: u64,
    mut before: impl FnMut(&mut Rig, usize, Now),
) -> (Vec<Vec<u8>>, Stream) {
    let (mut packets, mut stream, mut clock) = (Vec::new(), Stream::default(), 0);
    for packet in voice(7, 5004).take_while(|packet| packet.at.as_secs() < seconds) {
        let due = packet.at.as_millis() as u64;
        while clock < due {
            clock = due.min(clock + 50);
            rig.run(at(clock));
        }
        before(rig, packets.len(), at(due));
        offer(rig, flow, &packet.bytes, at(due));
        packets.push(packet.bytes);
        stream.take(sent(rig).get(&0).map_or(&[], Vec::as_slice));
    }
    (packets, stream)
}
