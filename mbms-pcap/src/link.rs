//! Finds the packet inside a frame.

use mbms_wire::ethernet::{IPV4, IPV6, SERVICE_VLAN, TAG_LEN, VLAN};
use mbms_wire::udp::{IPV4_FRAGMENT_BITS, IPV4_HEADER_LEN, IPV6_HEADER_LEN, PROTOCOL};

use crate::{Macs, Protocol};

pub(crate) const ROHC: u16 = 0x22f1;
/// The outer tag of Q-in-Q before 802.1ad.
const OLD_SERVICE_VLAN: u16 = 0x9100;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum LinkType {
    Ethernet,
    LinuxCooked,
    LinuxCookedV2,
    BsdLoopback,
    RawIp,
}

impl LinkType {
    /// From tcpdump's LINKTYPE numbers, whose upper half only says whether there is an FCS.
    pub(crate) fn from_number(number: u32) -> Option<Self> {
        Some(match number & 0xffff {
            1 => Self::Ethernet,
            113 => Self::LinuxCooked,
            276 => Self::LinuxCookedV2,
            0 | 108 => Self::BsdLoopback,
            12 | 14 | 101 | 228 | 229 => Self::RawIp,
            _ => return None,
        })
    }

    pub(crate) fn macs(self, frame: &[u8]) -> Macs {
        let macs = frame.first_chunk().filter(|_| self == Self::Ethernet);
        macs.copied().unwrap_or_default()
    }

    /// The frame's packet, without link header, tags and padding.
    pub(crate) fn packet(self, frame: &[u8]) -> Option<(Protocol, &[u8])> {
        let (ethertype_at, header_len) = match self {
            Self::Ethernet => (12, 14),
            Self::LinuxCooked => (14, 16),
            Self::LinuxCookedV2 => (0, 20),
            Self::BsdLoopback => return ip(frame.get(4..)?),
            Self::RawIp => return ip(frame),
        };
        let mut ethertype = be16(frame, ethertype_at)?;
        let mut rest = frame.get(header_len..)?;
        while matches!(ethertype, VLAN | SERVICE_VLAN | OLD_SERVICE_VLAN) {
            ethertype = be16(rest, 2)?;
            rest = rest.get(TAG_LEN..)?;
        }
        match ethertype {
            IPV4 | IPV6 => ip(without_padding(rest).unwrap_or(rest)),
            ROHC => Some((Protocol::Rohc, rest)),
            _ => None,
        }
    }
}

fn ip(packet: &[u8]) -> Option<(Protocol, &[u8])> {
    let least = match packet.first()? >> 4 {
        4 => IPV4_HEADER_LEN,
        6 => IPV6_HEADER_LEN,
        _ => return None,
    };
    (packet.len() >= least).then_some((Protocol::Ip, packet))
}

/// Cuts a packet to the length in its IP header. `None` if that length is wrong: such a packet
/// must be kept whole.
fn without_padding(packet: &[u8]) -> Option<&[u8]> {
    let (header_len, total_len, is_udp) = match packet.first()? >> 4 {
        4 => (
            usize::from(packet[0] & 0x0f) * 4,
            usize::from(be16(packet, 2)?),
            *packet.get(9)? == PROTOCOL && be16(packet, 6)? & IPV4_FRAGMENT_BITS == 0,
        ),
        _ => (
            IPV6_HEADER_LEN,
            IPV6_HEADER_LEN + usize::from(be16(packet, 4)?),
            *packet.get(6)? == PROTOCOL,
        ),
    };
    let udp_len = be16(packet, header_len + 4).filter(|_| is_udp);
    let udp_end = udp_len.map(|len| header_len + usize::from(len));
    let udp_goes_on = udp_end.is_some_and(|end| total_len < end && end <= packet.len());
    if total_len < header_len.max(IPV4_HEADER_LEN) || udp_goes_on {
        return None;
    }
    packet.get(..total_len)
}

fn be16(bytes: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(offset..)?.first_chunk()?))
}
