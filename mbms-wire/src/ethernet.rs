//! Ethernet II with 802.1Q tags.

use crate::be16;

/// The length of an untagged header.
pub const HEADER_LEN: usize = 14;
/// The length of one VLAN tag.
pub const TAG_LEN: usize = 4;
/// The most stacked tags that are looked through.
pub const MAX_TAGS: usize = 2;

/// The ethertype of IPv4.
pub const IPV4: u16 = 0x0800;
/// The ethertype of IPv6.
pub const IPV6: u16 = 0x86dd;
/// The ethertype of an 802.1Q tag.
pub const VLAN: u16 = 0x8100;
/// The ethertype of an 802.1ad service tag.
pub const SERVICE_VLAN: u16 = 0x88a8;

/// A MAC address.
pub type Mac = [u8; 6];

/// Where the IP packet starts in `frame`, if the frame carries one.
#[inline]
pub fn ip_offset(frame: &[u8]) -> Option<usize> {
    let mut offset = HEADER_LEN;
    for _ in 0..=MAX_TAGS {
        match be16(frame.get(..offset)?, offset - 2) {
            IPV4 | IPV6 => return Some(offset),
            VLAN | SERVICE_VLAN => offset += TAG_LEN,
            _ => break,
        }
    }
    None
}

/// Whether an IPv4 packet starts right after an untagged header.
#[inline]
pub fn is_untagged_ipv4(frame: &[u8]) -> bool {
    frame.get(HEADER_LEN - 2..HEADER_LEN) == Some(&IPV4.to_be_bytes())
}

/// The MAC address of an IP multicast group (RFC 1112 6.4, RFC 2464 7).
pub fn multicast_mac(group: core::net::IpAddr) -> Mac {
    match group {
        core::net::IpAddr::V4(group) => {
            let [_, b, c, d] = group.octets();
            [0x01, 0x00, 0x5e, b & 0x7f, c, d]
        }
        core::net::IpAddr::V6(group) => {
            let [.., a, b, c, d] = group.octets();
            [0x33, 0x33, a, b, c, d]
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn looks_through_two_tags_and_no_more() {
        let frame = |types: &[u8]| [&[0; 12][..], types].concat();
        assert_eq!(ip_offset(&frame(&[8, 0])), Some(14));
        assert_eq!(
            ip_offset(&frame(&[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 0x86, 0xdd])),
            Some(22)
        );
        assert_eq!(
            ip_offset(&frame(&[0x81, 0, 0, 1, 0x81, 0, 0, 1, 0x81, 0, 0, 1, 8, 0])),
            None
        );
        assert_eq!(ip_offset(&frame(&[8, 6])), None);
        assert_eq!(ip_offset(&frame(&[0x81, 0, 0])), None);
    }

    #[test]
    fn maps_groups_to_macs() {
        assert_eq!(
            multicast_mac("232.129.2.3".parse().unwrap()),
            [1, 0, 0x5e, 1, 2, 3]
        );
        assert_eq!(
            multicast_mac("ff3e::8001:203".parse().unwrap()),
            [0x33, 0x33, 0x80, 1, 2, 3]
        );
    }
}
