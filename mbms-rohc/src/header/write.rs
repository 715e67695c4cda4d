//! Puts the headers of a packet together.

use super::{Fields, MAX_LEN, RTP_LEN, Stream, UDP, UDP_LEN, be32, checksum::fold};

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
