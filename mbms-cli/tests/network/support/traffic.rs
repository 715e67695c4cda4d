//! Making packets, and looking at frames.

use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;

use etherparse::{PacketBuilder, SlicedPacket, TransportSlice};
use mbms_lab::{Link, PATIENCE, PacketSocket, Voice};
use socket2::SockRef;

use super::Family;

pub(crate) struct Sender(UdpSocket, SocketAddr);

impl Sender {
    pub(crate) fn new(link: &Link, from: SocketAddr, to: SocketAddr) -> Self {
        let socket = link.namespace().run(|| UdpSocket::bind(from)).unwrap();
        SockRef::from(&socket)
            .bind_device(Some(link.name().as_bytes()))
            .unwrap();
        // Or a first burst would overflow the queue of packets that wait for ARP.
        for family in ["ipv4", "ipv6"] {
            let key = format!("{family}/neigh/{}/unres_qlen_bytes", link.name());
            link.namespace().sysctl(&key, "16000000").unwrap();
        }
        Self(socket, to)
    }

    pub(crate) fn send(&self, payload: &[u8]) {
        self.0.send_to(payload, self.1).unwrap();
    }

    pub(crate) fn send_all(&self, payloads: &[Vec<u8>]) {
        payloads.iter().for_each(|payload| self.send(payload));
    }
}

/// Payloads of 100 octets that hold their numbers.
pub(crate) fn numbered(numbers: Range<u32>) -> Vec<Vec<u8>> {
    numbers.map(|n| n.to_be_bytes().repeat(25)).collect()
}

/// One group's IP packets.
pub(crate) fn voice(family: Family, count: usize) -> Vec<Vec<u8>> {
    let from = Family::at(family.server, 4000);
    let voice = Voice::new(1, from, Family::at(family.group, 4002));
    voice.take(count).map(|packet| packet.bytes).collect()
}

/// A UDP datagram in an Ethernet frame for `link`.
pub(crate) fn frame(link: &Link, from: SocketAddr, to: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let ethernet = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 1], link.mac().unwrap());
    let ip = match (from, to) {
        (SocketAddr::V4(from), SocketAddr::V4(to)) => {
            ethernet.ipv4(from.ip().octets(), to.ip().octets(), 64)
        }
        (SocketAddr::V6(from), SocketAddr::V6(to)) => {
            ethernet.ipv6(from.ip().octets(), to.ip().octets(), 64)
        }
        _ => panic!("{from} cannot send to {to}"),
    };
    let mut frame = Vec::new();
    let udp = ip.udp(from.port(), to.port());
    udp.write(&mut frame, payload).unwrap();
    frame
}

/// The next incoming frame that holds a whole UDP datagram.
pub(crate) fn capture(tap: &PacketSocket) -> Vec<u8> {
    loop {
        let frame = tap.receive(PATIENCE).unwrap().expect("a frame arrives");
        let transport = SlicedPacket::from_ethernet(&frame.bytes).unwrap().transport;
        if !frame.outgoing && matches!(transport, Some(TransportSlice::Udp(_))) {
            return frame.bytes;
        }
    }
}
