//! Uncompressed IP, UDP and RTP headers: taken apart for compression, and put together again.

use core::net::{IpAddr, SocketAddr};

use crate::Version;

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

/// Reduces a sum of words to 16 bits of ones' complement.
#[inline(always)]
fn fold(sum: u64) -> u16 {
    let sum = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

/// Whether an IPv4 header has the very checksum that a decompressor would compute. 0xffff can
/// sum correctly too, but would come back as 0.
#[inline(always)]
pub(crate) fn ipv4_checksum_is_canonical(header: &[u8]) -> bool {
    let word = |i: usize| u64::from(u32::from_ne_bytes(array(header, 4 * i)));
    let sum = word(0) + word(1) + word(2) + word(3) + word(4);
    (fold(sum) == 0xffff) & (array(header, 10) != [0xff; 2])
}

/// Whether the datagram made of this header and payload has a correct UDP checksum.
pub(crate) fn udp_checksum_is_correct(flow: &Flow, header: &[u8], payload: &[u8]) -> bool {
    let udp = &header[flow.ip_len()..];
    let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0));
    let parts = [
        &flow.source[..],
        &flow.destination,
        &udp[4..6],
        udp,
        payload,
    ];
    let sum: u64 = parts.iter().flat_map(|part| part.chunks(2)).map(word).sum();
    be16(udp, 6) != 0 && fold(sum + u64::from(UDP)) == 0xffff
}

/// A packet whose IP and UDP headers a profile can restore exactly.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Datagram<'a> {
    pub(crate) stream: Stream,
    pub(crate) fields: Fields,
    pub(crate) csrc: &'a [u8],
    /// The headers taken apart so far.
    pub(crate) header_len: usize,
    pub(crate) packet: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// Takes a packet for which [`is_ip`] holds. Refuses fragments, options, extension headers,
    /// and lengths or an IP checksum other than the inferred ones.
    #[inline(always)]
    pub(crate) fn parse(packet: &'a [u8]) -> Option<Self> {
        let (mut stream, mut fields) = (Stream::default(), Fields::default());
        let plain = if packet[0] >> 4 == 4 {
            stream.flow.set_addresses(&packet[12..20]);
            (fields.tos, fields.ttl) = (packet[1], packet[8]);
            (fields.ip_id, fields.df) = (be16(packet, 4), packet[6] == 0x40);
            packet[0] == 0x45
                && usize::from(be16(packet, 2)) == packet.len()
                && be16(packet, 6) & !0x4000 == 0
                && packet[9] == UDP
                && ipv4_checksum_is_canonical(packet)
        } else {
            stream.flow.set_addresses(&packet[8..40]);
            stream.flow_label = be32(packet, 0) & 0xf_ffff;
            (fields.tos, fields.ttl) = ((be16(packet, 0) >> 4) as u8, packet[7]);
            usize::from(be16(packet, 4)) + 40 == packet.len() && packet[6] == UDP
        };
        let udp = &packet[stream.flow.ip_len()..];
        if !plain || udp.len() < UDP_LEN || usize::from(be16(udp, 4)) != udp.len() {
            return None;
        }
        stream.flow.ports = array(udp, 0);
        fields.checksum = be16(udp, 6);
        Some(Self {
            stream,
            fields,
            csrc: &[],
            header_len: stream.flow.ip_len() + UDP_LEN,
            packet,
        })
    }

    pub(crate) fn header(&self) -> &'a [u8] {
        &self.packet[..self.header_len]
    }

    /// Whether a family's IR can carry the packet: not if it is all header (RFC 3095 5.7.7).
    pub(crate) fn suits(&self, version: Version) -> bool {
        version == Version::V2 || self.packet.len() > self.header_len
    }

    /// The same packet with its RTP header, if any, left in the payload.
    pub(crate) fn without_rtp(&self) -> Self {
        let Fields {
            ip_id,
            checksum,
            tos,
            ttl,
            df,
            ..
        } = self.fields;
        Self {
            stream: Stream {
                ssrc: 0,
                ..self.stream
            },
            fields: Fields {
                ip_id,
                checksum,
                tos,
                ttl,
                df,
                ..Fields::default()
            },
            csrc: &[],
            header_len: self.stream.flow.ip_len() + UDP_LEN,
            packet: self.packet,
        }
    }

    /// Whether the UDP payload begins like RTP or RTCP.
    pub(crate) fn looks_like_rtp(&self) -> bool {
        let payload = &self.packet[self.stream.flow.ip_len() + UDP_LEN..];
        payload.len() >= 8 && payload[0] >> 6 == 2
    }

    /// Takes the RTP header apart too, if there is one. RTCP is told from RTP by
    /// its second octet (RFC 5761 4).
    #[inline(always)]
    pub(crate) fn enter_rtp(&mut self) -> bool {
        let rtp = &self.packet[self.header_len..];
        let len = RTP_LEN + 4 * usize::from(rtp.first().unwrap_or(&0) & 0x0f);
        if rtp.len() < len || rtp[0] >> 6 != 2 || (192..=223).contains(&rtp[1]) {
            return false;
        }
        self.fields.padding = rtp[0] & 0x20 != 0;
        self.fields.extension = rtp[0] & 0x10 != 0;
        self.fields.set_marker_and_type(rtp[1]);
        self.fields.sn = be16(rtp, 2);
        self.fields.timestamp = be32(rtp, 4);
        self.stream.ssrc = be32(rtp, 8);
        self.csrc = &rtp[RTP_LEN..len];
        self.header_len += len;
        true
    }
}

/// Writes the headers of a packet, with RTP if there is a CSRC list (even an empty one). Returns
/// their length, or nothing if the payload is too long for IP.
#[inline(always)]
pub(crate) fn write(
    stream: &Stream,
    fields: &Fields,
    csrc: Option<&[u8]>,
    payload_len: usize,
    out: &mut [u8; MAX_LEN],
) -> Option<usize> {
    let flow = &stream.flow;
    let rtp_len = csrc.map_or(0, |csrc| RTP_LEN + csrc.len());
    let udp_len = u16::try_from(UDP_LEN + rtp_len + payload_len).ok()?;
    let mut put = |at: usize, word: u32| out[at..at + 4].copy_from_slice(&word.to_be_bytes());
    let (tos, ttl) = (u32::from(fields.tos), u32::from(fields.ttl));
    if flow.ipv6 {
        put(0, 6 << 28 | tos << 20 | stream.flow_label);
        put(4, u32::from(udp_len) << 16 | u32::from(UDP) << 8 | ttl);
        for at in [0, 4, 8, 12] {
            put(8 + at, be32(&flow.source, at));
            put(24 + at, be32(&flow.destination, at));
        }
    } else {
        let mut words = [
            0x45 << 24 | tos << 16 | u32::from(udp_len.checked_add(20)?),
            u32::from(fields.ip_id) << 16 | u32::from(fields.df) << 14,
            ttl << 24 | u32::from(UDP) << 16,
            be32(&flow.source, 0),
            be32(&flow.destination, 0),
        ];
        words[2] |= u32::from(!fold(words.iter().copied().map(u64::from).sum()));
        for (i, word) in words.into_iter().enumerate() {
            put(4 * i, word);
        }
    }
    let udp = flow.ip_len();
    put(udp, u32::from_be_bytes(flow.ports));
    put(
        udp + 4,
        u32::from(udp_len) << 16 | u32::from(fields.checksum),
    );
    if let Some(csrc) = csrc {
        let flags = u8::from(fields.padding) << 5 | u8::from(fields.extension) << 4;
        let first = 0x80 | flags | (csrc.len() / 4) as u8;
        let first_two = u16::from_be_bytes([first, fields.marker_and_type()]);
        put(udp + 8, u32::from(first_two) << 16 | u32::from(fields.sn));
        put(udp + 12, fields.timestamp);
        put(udp + 16, stream.ssrc);
        if !csrc.is_empty() {
            out[udp + 20..][..csrc.len()].copy_from_slice(csrc);
        }
    }
    Some(udp + UDP_LEN + rtp_len)
}
