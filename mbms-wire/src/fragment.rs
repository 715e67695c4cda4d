//! Cuts a frame that [`Template`](crate::Template) built into IP fragments (RFC 791 3.2,
//! RFC 8200 4.5).

use crate::checksum::Sum;
use crate::udp::{self, IPV4_HEADER_LEN, IPV6_HEADER_LEN};

const IPV6_FRAGMENT_PROTOCOL: u8 = 44;
const IPV6_FRAGMENT_HEADER_LEN: usize = 8;
const IPV4_MORE_FRAGMENTS: u16 = 0x2000;

/// One piece of an IP packet.
#[derive(Debug, Clone, Copy)]
pub struct Fragment<'a> {
    link: &'a [u8],
    ip: &'a [u8],
    data: &'a [u8],
    offset: usize,
    more: bool,
    id: u32,
}

/// The fragments of `frame`, whose IP header starts at `link_len`, each at most `mtu` octets of IP.
/// `id` identifies them on IPv6; on IPv4 the header's own identification does.
///
/// # Panics
/// If `frame` lacks its headers.
pub fn split(
    frame: &[u8],
    link_len: usize,
    mtu: usize,
    id: u32,
) -> impl ExactSizeIterator<Item = Fragment<'_>> {
    let (link, packet) = frame.split_at(link_len);
    let (ip_len, overhead) = match packet[0] >> 4 {
        4 => (IPV4_HEADER_LEN, IPV4_HEADER_LEN),
        _ => (IPV6_HEADER_LEN, IPV6_HEADER_LEN + IPV6_FRAGMENT_HEADER_LEN),
    };
    let (ip, body) = packet.split_at(ip_len);
    let step = (mtu.saturating_sub(overhead) & !7).max(8);
    body.chunks(step).enumerate().map(move |(index, data)| {
        let offset = index * step;
        Fragment {
            link,
            ip,
            data,
            offset,
            more: offset + data.len() < body.len(),
            id,
        }
    })
}

impl Fragment<'_> {
    /// Writes the fragment's frame to the start of `out`, and returns its length.
    ///
    /// # Panics
    /// If `out` is too short. Eight octets more than the whole frame always suffice.
    pub fn write(&self, out: &mut [u8]) -> usize {
        let (link, rest) = out.split_at_mut(self.link.len());
        let (ip, mut rest) = rest.split_at_mut(self.ip.len());
        link.copy_from_slice(self.link);
        ip.copy_from_slice(self.ip);
        let mut len = link.len() + ip.len() + self.data.len();

        if ip.len() == IPV4_HEADER_LEN {
            let place = (self.offset / 8) as u16 | if self.more { IPV4_MORE_FRAGMENTS } else { 0 };
            ip[2..4].copy_from_slice(&((IPV4_HEADER_LEN + self.data.len()) as u16).to_be_bytes());
            ip[6..8].copy_from_slice(&place.to_be_bytes());
            ip[10..12].fill(0);
            let checksum = Sum::of(ip).checksum();
            ip[10..12].copy_from_slice(&checksum);
        } else {
            let payload_len = (IPV6_FRAGMENT_HEADER_LEN + self.data.len()) as u16;
            ip[4..6].copy_from_slice(&payload_len.to_be_bytes());
            ip[6] = IPV6_FRAGMENT_PROTOCOL;
            rest[..2].copy_from_slice(&[udp::PROTOCOL, 0]);
            rest[2..4].copy_from_slice(&(self.offset as u16 | u16::from(self.more)).to_be_bytes());
            rest[4..8].copy_from_slice(&self.id.to_be_bytes());
            rest = &mut rest[IPV6_FRAGMENT_HEADER_LEN..];
            len += IPV6_FRAGMENT_HEADER_LEN;
        }
        rest[..self.data.len()].copy_from_slice(self.data);
        len
    }
}
