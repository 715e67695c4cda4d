//! Takes the headers of a packet apart.

use super::{Fields, RTP_LEN, Stream, UDP, UDP_LEN, array, be16, be32, ipv4_checksum_is_canonical};
use crate::Version;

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
    /// Takes a packet for which [`is_ip`](super::is_ip) holds. Refuses fragments, options, extension headers,
    /// and lengths or an IP checksum other than the inferred ones.
    #[inline(always)]
    pub(crate) fn parse(packet: &'a [u8]) -> Option<Self> {
        let (plain, ip_len) = if packet[0] >> 4 == 4 {
            let plain = packet[0] == 0x45
                && usize::from(be16(packet, 2)) == packet.len()
                && be16(packet, 6) & !0x4000 == 0
                && packet[9] == UDP
                && ipv4_checksum_is_canonical(packet);
            (plain, 20)
        } else {
            (
                usize::from(be16(packet, 4)) + 40 == packet.len() && packet[6] == UDP,
                40,
            )
        };
        let udp = &packet[ip_len..];
        if !plain || udp.len() < UDP_LEN || usize::from(be16(udp, 4)) != udp.len() {
            return None;
        }
        Some(Self::read(packet, ip_len == 40))
    }

    /// Takes the headers of IPv4, UDP and RTP without CSRCs, whose IP part is known to be sound.
    #[inline(always)]
    pub(crate) fn of_voice(header: &'a [u8; 40]) -> Option<Self> {
        let mut datagram = Self::read(header, false);
        (header[28] & 0x0f == 0 && datagram.enter_rtp()).then_some(datagram)
    }

    #[inline(always)]
    fn read(packet: &'a [u8], ipv6: bool) -> Self {
        let (mut stream, mut fields) = (Stream::default(), Fields::default());
        if ipv6 {
            stream.flow.set_addresses(&packet[8..40]);
            stream.flow_label = be32(packet, 0) & 0xf_ffff;
            (fields.tos, fields.ttl) = ((be16(packet, 0) >> 4) as u8, packet[7]);
        } else {
            stream.flow.set_addresses(&packet[12..20]);
            (fields.tos, fields.ttl) = (packet[1], packet[8]);
            (fields.ip_id, fields.df) = (be16(packet, 4), packet[6] == 0x40);
        }
        let udp = stream.flow.ip_len();
        stream.flow.ports = array(packet, udp);
        fields.checksum = be16(packet, udp + 6);
        Self {
            stream,
            fields,
            csrc: &[],
            header_len: udp + UDP_LEN,
            packet,
        }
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
