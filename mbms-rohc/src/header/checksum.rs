//! The Internet checksum (RFC 1071) of IPv4 and UDP.

use super::{Flow, UDP, array, be16};

/// Reduces a sum of words to 16 bits of ones' complement.
#[inline(always)]
pub(super) fn fold(sum: u64) -> u16 {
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
