//! Ethernet, IP and UDP headers, prepared once for a flow and completed for each packet.

use core::net::{IpAddr, SocketAddr};

use crate::Simd;
use crate::checksum::Sum;
use crate::ethernet::{self, Mac};
use crate::udp::{self, IPV4_HEADER_LEN, IPV6_HEADER_LEN};

/// Everything about a datagram's headers but its payload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Envelope {
    /// The sending interface.
    pub source_mac: Mac,
    /// The next hop.
    pub destination_mac: Mac,
    /// The 802.1Q id. The tag's priority is the DSCP's class.
    pub vlan: Option<u16>,
    /// The sender.
    pub source: SocketAddr,
    /// The receiver, of the same IP version.
    pub destination: SocketAddr,
    /// The DSCP, 0 to 63.
    pub dscp: u8,
    /// The TTL or hop limit.
    pub ttl: u8,
}

/// The headers of an [`Envelope`], ready to be put before a payload.
#[derive(Debug, Clone, PartialEq, Eq)]
#[repr(C)]
pub struct Template {
    /// The headers lie at the end, with lengths, identification and checksums zero.
    bytes: [u8; Self::ROOM],
    ip_sum: [u8; 2],
    udp_sum: [u8; 2],
    link_len: u8,
    is_ipv6: bool,
    /// All ones, or zero for no checksum.
    udp_checksum_mask: u16,
}

/// Enough for any IPv4 envelope, and a whole number of vectors.
const IPV4_ROOM: usize = 48;

impl Template {
    /// The room that [`Self::wrap`] needs, and may overwrite, before the payload.
    pub const ROOM: usize =
        ethernet::HEADER_LEN + ethernet::TAG_LEN + IPV6_HEADER_LEN + udp::HEADER_LEN;

    /// `None` if source and destination differ in IP version.
    pub fn new(envelope: &Envelope) -> Option<Self> {
        let Envelope {
            source,
            destination,
            dscp,
            ttl,
            ..
        } = *envelope;
        let mut bytes = [0; Self::ROOM];
        let mut start = Self::ROOM;
        let mut prepend = |field: &[u8]| {
            start -= field.len();
            bytes[start..][..field.len()].copy_from_slice(field);
            Sum::of(field)
        };

        prepend(&[0; 4]);
        let ports =
            prepend(&destination.port().to_be_bytes()) + prepend(&source.port().to_be_bytes());
        let (addresses, rest_of_ip, ethertype) = match (source.ip(), destination.ip()) {
            // DF stays clear: nobody here would hear a router's complaint.
            (IpAddr::V4(from), IpAddr::V4(to)) => (
                prepend(&to.octets()) + prepend(&from.octets()),
                prepend(&[0x45, dscp << 2, 0, 0, 0, 0, 0, 0, ttl, udp::PROTOCOL, 0, 0]),
                ethernet::IPV4,
            ),
            (IpAddr::V6(from), IpAddr::V6(to)) => (
                prepend(&to.octets()) + prepend(&from.octets()),
                prepend(&[
                    0x60 | dscp >> 2 & 0x0f,
                    dscp << 6,
                    0,
                    0,
                    0,
                    0,
                    udp::PROTOCOL,
                    ttl,
                ]),
                ethernet::IPV6,
            ),
            _ => return None,
        };
        prepend(&ethertype.to_be_bytes());
        let mut link_len = ethernet::HEADER_LEN;
        if let Some(id) = envelope.vlan {
            prepend(&(u16::from(dscp >> 3) << 13 | id & 0x0fff).to_be_bytes());
            prepend(&ethernet::VLAN.to_be_bytes());
            link_len += ethernet::TAG_LEN;
        }
        prepend(&envelope.source_mac);
        prepend(&envelope.destination_mac);

        Some(Self {
            bytes,
            ip_sum: (addresses + rest_of_ip).fold(),
            udp_sum: (addresses + ports + Sum::field(udp::PROTOCOL.into())).fold(),
            link_len: link_len as u8,
            is_ipv6: ethertype == ethernet::IPV6,
            udp_checksum_mask: u16::MAX,
        })
    }

    /// IP and UDP headers alone, made to compress well: IPv4 has no UDP checksum. It has DF set,
    /// which leaves the identification free to follow the RTP sequence number (RFC 6864 4.1).
    pub fn inner(source: SocketAddr, destination: SocketAddr, dscp: u8, ttl: u8) -> Option<Self> {
        const DONT_FRAGMENT: u16 = 0x4000;
        const FLAGS: usize = Template::ROOM - udp::HEADER_LEN - IPV4_HEADER_LEN + 6;

        let mut template = Self::new(&Envelope {
            source_mac: Mac::default(),
            destination_mac: Mac::default(),
            vlan: None,
            source,
            destination,
            dscp,
            ttl,
        })?;
        template.link_len = 0;
        if !template.is_ipv6 {
            template.udp_checksum_mask = 0;
            template.bytes[FLAGS..][..2].copy_from_slice(&DONT_FRAGMENT.to_be_bytes());
            template.ip_sum = (Sum::of(&template.ip_sum) + Sum::field(DONT_FRAGMENT)).fold();
        }
        Some(template)
    }

    /// The length of the Ethernet header.
    #[inline]
    pub fn link_len(&self) -> usize {
        self.link_len.into()
    }

    /// Puts the headers before the payload `frame[payload_start..]`, and returns where they start.
    /// `id` is the IPv4 identification.
    ///
    /// # Panics
    /// If `payload_start` is less than [`Self::ROOM`] or beyond the frame.
    #[inline(always)]
    pub fn wrap(&self, frame: &mut [u8], payload_start: usize, id: u16, simd: Simd) -> usize {
        let payload_sum = match self.udp_checksum_mask {
            0 => Sum::default(),
            _ => simd.sum(frame, frame.len() - payload_start),
        };
        self.wrap_summed(frame, payload_start, id, payload_sum)
    }

    /// The same for a payload whose sum is known.
    #[inline(always)]
    pub fn wrap_summed(&self, frame: &mut [u8], payload_start: usize, id: u16, sum: Sum) -> usize {
        const UDP: usize = Template::ROOM - udp::HEADER_LEN;

        let udp_len = (udp::HEADER_LEN + frame.len() - payload_start) as u16;
        // The length counts twice: in the pseudo-header and in the header.
        let sum = sum + Sum::of(&self.udp_sum) + Sum::field(udp_len) + Sum::field(udp_len);
        let udp_checksum = (sum.udp_checksum() & self.udp_checksum_mask).to_ne_bytes();

        let room = &mut frame[payload_start - Self::ROOM..payload_start];
        let ip_header_len = if self.is_ipv6 {
            room.copy_from_slice(&self.bytes);
            room[UDP - IPV6_HEADER_LEN + 4..][..2].copy_from_slice(&udp_len.to_be_bytes());
            IPV6_HEADER_LEN
        } else {
            room[Self::ROOM - IPV4_ROOM..].copy_from_slice(&self.bytes[Self::ROOM - IPV4_ROOM..]);
            let total_len = udp_len.wrapping_add(IPV4_HEADER_LEN as u16);
            let sum = Sum::of(&self.ip_sum) + Sum::field(total_len) + Sum::field(id);
            let ip = &mut room[UDP - IPV4_HEADER_LEN..];
            ip[2..4].copy_from_slice(&total_len.to_be_bytes());
            ip[4..6].copy_from_slice(&id.to_be_bytes());
            ip[10..12].copy_from_slice(&sum.checksum());
            IPV4_HEADER_LEN
        };
        room[UDP + 4..UDP + 6].copy_from_slice(&udp_len.to_be_bytes());
        room[UDP + 6..].copy_from_slice(&udp_checksum);
        payload_start - udp::HEADER_LEN - ip_header_len - self.link_len()
    }
}
