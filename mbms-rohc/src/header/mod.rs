//! Uncompressed IP, UDP and RTP headers: taken apart for compression, and put together again.

mod checksum;
mod datagram;
mod write;

use core::net::{IpAddr, SocketAddr};

pub(crate) use checksum::{ipv4_checksum_is_canonical, udp_checksum_is_correct};
pub(crate) use datagram::Datagram;
pub(crate) use write::write;

pub(crate) const UDP: u8 = 17;
pub(crate) const UDP_LEN: usize = 8;
pub(crate) const RTP_LEN: usize = 12;

/// IPv6, UDP and RTP with 15 CSRCs.
pub(crate) const MAX_LEN: usize = 120;

/// The two ends of a UDP flow. An IPv4 address fills the first four octets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Flow {
    pub(crate) source: [u8; 16],
    pub(crate) destination: [u8; 16],
    pub(crate) ports: [u8; 4],
    pub(crate) ipv6: bool,
}

impl Flow {
    pub(crate) const fn ip_len(&self) -> usize {
        if self.ipv6 { 40 } else { 20 }
    }

    /// Sets both addresses from the 8 or 32 octets that hold them in turn.
    #[inline(always)]
    pub(crate) fn set_addresses(&mut self, both: &[u8]) {
        let (source, destination) = both.split_at(both.len() / 2);
        self.ipv6 = source.len() == 16;
        (self.source, self.destination) = ([0; 16], [0; 16]);
        self.source[..source.len()].copy_from_slice(source);
        self.destination[..destination.len()].copy_from_slice(destination);
    }

    pub(crate) fn ends(&self) -> (SocketAddr, SocketAddr) {
        let end = |address: [u8; 16], port| {
            let ip = if self.ipv6 {
                IpAddr::from(address)
            } else {
                IpAddr::from(array::<4>(&address, 0))
            };
            SocketAddr::new(ip, u16::from_be_bytes(array(&self.ports, port)))
        };
        (end(self.source, 0), end(self.destination, 2))
    }
}

/// The static chain: what tells one context from another.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Stream {
    pub(crate) flow: Flow,
    pub(crate) flow_label: u32,
    /// Zero without RTP.
    pub(crate) ssrc: u32,
}

/// The fields that may change within a stream, CSRCs apart.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Fields {
    pub(crate) timestamp: u32,
    /// RTP's sequence number, or the compressor's own in the UDP profiles.
    pub(crate) sn: u16,
    pub(crate) ip_id: u16,
    pub(crate) checksum: u16,
    pub(crate) tos: u8,
    pub(crate) ttl: u8,
    pub(crate) df: bool,
    pub(crate) padding: bool,
    pub(crate) extension: bool,
    pub(crate) marker: bool,
    pub(crate) payload_type: u8,
}

impl Fields {
    /// The second octet of an RTP header.
    pub(crate) fn marker_and_type(&self) -> u8 {
        u8::from(self.marker) << 7 | self.payload_type
    }

    pub(crate) fn set_marker_and_type(&mut self, octet: u8) {
        (self.marker, self.payload_type) = (octet > 0x7f, octet & 0x7f);
    }
}

/// `N` octets from `at`, which the caller knows to be there.
#[inline(always)]
pub(crate) fn array<const N: usize>(octets: &[u8], at: usize) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(&octets[at..at + N]);
    array
}

#[inline(always)]
pub(crate) fn be16(octets: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(array(octets, at))
}

#[inline(always)]
pub(crate) fn be32(octets: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(array(octets, at))
}

/// Whether a packet with this first octet and length has a whole IPv4 or IPv6 base header.
pub(crate) fn is_ip(first: u8, len: usize) -> bool {
    matches!((first >> 4, len), (4, 20..) | (6, 40..))
}

/// Whether a packet for which [`is_ip`] holds has the length that it states, or failing that, an
/// IPv4 checksum that is right. Other octets seldom do so by chance.
pub(crate) fn is_plausible(packet: &[u8]) -> bool {
    if packet[0] >> 4 == 6 {
        return usize::from(be16(packet, 4)) + 40 == packet.len();
    }
    usize::from(be16(packet, 2)) == packet.len() || ipv4_checksum_is_canonical(packet)
}
