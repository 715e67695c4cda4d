//! GTP-U as M1 uses it (TS 29.281 5).

use core::fmt;

use crate::be16;

/// The UDP destination port.
pub const PORT: u16 = 2152;
/// The length of the header without optional fields.
pub const HEADER_LEN: usize = 8;

/// Version 1, and PT = 1 (GTP rather than GTP').
const VERSION_1: u8 = 0x30;
const G_PDU: u8 = 0xff;
const EXTENSION_FLAG: u8 = 0x04;
/// Any of E, S and PN brings all three optional fields.
const OPTIONAL_FLAGS: u8 = 0x07;

/// Why a datagram is no G-PDU.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Error {
    /// It ends before its header or its length says, or an extension header has length zero.
    Length,
    /// It is not GTP version 1.
    Version,
    /// It is a signalling message, which M1 does not allow.
    NotData,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Length => "a GTP-U length is wrong",
            Self::Version => "the packet is not GTP version 1",
            Self::NotData => "the GTP-U message is no G-PDU",
        })
    }
}

impl core::error::Error for Error {}

/// The header for a payload of this length.
#[inline]
pub fn header(teid: u32, payload_len: u16) -> [u8; HEADER_LEN] {
    let front = u64::from(VERSION_1) << 56 | u64::from(G_PDU) << 48;
    (front | u64::from(payload_len) << 32 | u64::from(teid)).to_be_bytes()
}

/// A G-PDU's tunnel identifier and payload. Optional fields and extension headers are skipped.
pub fn parse(datagram: &[u8]) -> Result<(u32, &[u8]), Error> {
    let (header, rest) = datagram
        .split_first_chunk::<HEADER_LEN>()
        .ok_or(Error::Length)?;
    let [flags, kind, _, _, teid @ ..] = *header;
    if flags & 0xf0 != VERSION_1 {
        return Err(Error::Version);
    } else if kind != G_PDU {
        return Err(Error::NotData);
    }
    let mut payload = rest
        .get(..usize::from(be16(header, 2)))
        .ok_or(Error::Length)?;
    if flags & OPTIONAL_FLAGS != 0 {
        let (optional, rest) = payload.split_first_chunk::<4>().ok_or(Error::Length)?;
        payload = rest;
        let mut next = if flags & EXTENSION_FLAG == 0 {
            0
        } else {
            optional[3]
        };
        while next != 0 {
            let len = usize::from(*payload.first().ok_or(Error::Length)?) * 4;
            let (extension, rest) = payload.split_at_checked(len).ok_or(Error::Length)?;
            next = *extension.last().ok_or(Error::Length)?;
            payload = rest;
        }
    }
    Ok((u32::from_be_bytes(teid), payload))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_and_reads_the_plain_header() {
        assert_eq!(header(0x0102_0304, 2), [0x30, 0xff, 0, 2, 1, 2, 3, 4]);
        assert_eq!(
            parse(&[0x30, 0xff, 0, 2, 1, 2, 3, 4, 7, 8]),
            Ok((0x0102_0304, &[7, 8][..]))
        );
    }

    #[test]
    fn skips_optional_fields_and_refuses_every_truncation() {
        let packet = [
            0x36, 0xff, 0, 9, 0, 0, 0, 5, 0, 1, 0, 0x40, 1, 8, 0x68, 0, 42,
        ];
        assert_eq!(parse(&packet), Ok((5, &[42][..])));
        for len in 0..packet.len() {
            assert_eq!(parse(&packet[..len]), Err(Error::Length));
        }
        let mut endless = packet;
        endless[12] = 0;
        assert_eq!(parse(&endless), Err(Error::Length));
        assert_eq!(parse(&[0x48, 0xff, 0, 0, 0, 0, 0, 1]), Err(Error::Version));
        assert_eq!(parse(&[0x30, 0x01, 0, 0, 0, 0, 0, 1]), Err(Error::NotData));
    }
}
