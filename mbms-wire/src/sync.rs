//! SYNC PDUs of types 0, 1 and 3 (TS 25.446). Type 2 belongs to UTRAN and is forbidden on M1.

use core::fmt;

use crate::{Simd, be16, crc};

/// The header length of a type 1 PDU.
pub const DATA_HEADER_LEN: usize = 11;
/// The length of a type 0 PDU.
pub const TYPE0_LEN: usize = 18;
/// The header length of a type 3 PDU.
pub const TYPE3_HEADER_LEN: usize = 19;
/// The unit of the timestamp.
pub const TIMESTAMP_UNIT_MS: u32 = 10;

const COMMON_LEN: usize = 9;
const CLOSING_LEN: usize = 17;

/// The fields that every PDU starts with.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Position {
    /// The start of the sequence within the period, in units of 10 ms.
    pub timestamp: u16,
    /// Data PDUs already sent in this sequence.
    pub packet_number: u16,
    /// Payload octets already sent in this sequence.
    pub elapsed_octets: u32,
}

/// Sums over the synchronisation period so far. They are written modulo 2^24 and 2^40.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Totals {
    /// Data PDUs.
    pub packets: u32,
    /// Payload octets.
    pub octets: u64,
}

/// A PDU whose CRCs are right.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Pdu<'a> {
    /// Its place in the stream.
    pub position: Position,
    /// What it carries.
    pub body: Body<'a>,
}

/// The part of a PDU that depends on its type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Body<'a> {
    /// Type 1: a user packet.
    Data(&'a [u8]),
    /// Type 0, or type 3 with its lengths: the end of a sequence.
    Closing(Totals, Option<Lengths<'a>>),
}

/// The payload lengths that a type 3 PDU lists.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lengths<'a>(&'a [u8]);

impl Lengths<'_> {
    /// One length for each data PDU of the sequence.
    pub fn iter(&self) -> impl Iterator<Item = u16> {
        (0..self.0.len() * 2 / 3).map(|index| {
            let word = be16(self.0, index * 3 / 2);
            if index % 2 == 0 {
                word >> 4
            } else {
                word & 0x0fff
            }
        })
    }
}

/// Why a datagram is no usable PDU.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Error {
    /// It ends before its header, payload or length list does.
    Truncated,
    /// Type 2, or a reserved type.
    Type(u8),
    /// The header CRC is wrong.
    HeaderCrc,
    /// The payload CRC is wrong. The header is intact, and says this.
    PayloadCrc(Position),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Truncated => f.write_str("the SYNC PDU is cut short"),
            Self::Type(kind) => write!(f, "SYNC type {kind} is not used in LTE"),
            Self::HeaderCrc => f.write_str("the SYNC header CRC is wrong"),
            Self::PayloadCrc(_) => f.write_str("the SYNC payload CRC is wrong"),
        }
    }
}

impl core::error::Error for Error {}

impl<'a> Pdu<'a> {
    /// Reads a PDU and checks its CRCs. Spare bits, and octets after a closing PDU, are ignored.
    pub fn parse(datagram: &'a [u8], simd: Simd) -> Result<Self, Error> {
        let common = datagram
            .first_chunk::<COMMON_LEN>()
            .ok_or(Error::Truncated)?;
        let [first, _, _, _, _, elapsed @ ..] = *common;
        let position = Position {
            timestamp: be16(common, 1),
            packet_number: be16(common, 3),
            elapsed_octets: u32::from_be_bytes(elapsed),
        };
        // Takes what follows the header's fields: both CRCs, then the payload.
        let checked_payload = |header_crc: u16, rest: &'a [u8], least: usize| {
            let payload = rest.get(2..).ok_or(Error::Truncated)?;
            if be16(rest, 0) >> 10 != header_crc {
                Err(Error::HeaderCrc)
            } else if payload.len() < least {
                Err(Error::Truncated)
            } else if be16(rest, 0) & 0x03ff != simd.payload_crc(payload) {
                Err(Error::PayloadCrc(position))
            } else {
                Ok(payload)
            }
        };
        let body = match first >> 4 {
            1 => Body::Data(checked_payload(
                crc::header(common),
                &datagram[COMMON_LEN..],
                1,
            )?),
            kind @ (0 | 3) => {
                let (header, rest) = datagram.split_first_chunk().ok_or(Error::Truncated)?;
                let header_crc = crc::header::<CLOSING_LEN>(header);
                let lengths = if kind == 3 {
                    let len = list_len(position.packet_number.into());
                    Some(Lengths(&checked_payload(header_crc, rest, len)?[..len]))
                } else if u16::from(rest.first().ok_or(Error::Truncated)? >> 2) == header_crc {
                    None
                } else {
                    return Err(Error::HeaderCrc);
                };
                let [.., p0, p1, p2, o0, o1, o2, o3, o4] = *header;
                let totals = Totals {
                    packets: u32::from_be_bytes([0, p0, p1, p2]),
                    octets: u64::from_be_bytes([0, 0, 0, o0, o1, o2, o3, o4]),
                };
                Body::Closing(totals, lengths)
            }
            kind => return Err(Error::Type(kind)),
        };
        Ok(Self { position, body })
    }
}

impl Position {
    #[inline]
    fn common(self, kind: u8) -> [u8; COMMON_LEN] {
        let mut header = [kind << 4; COMMON_LEN];
        header[1..3].copy_from_slice(&self.timestamp.to_be_bytes());
        header[3..5].copy_from_slice(&self.packet_number.to_be_bytes());
        header[5..].copy_from_slice(&self.elapsed_octets.to_be_bytes());
        header
    }

    #[inline]
    fn closing(self, kind: u8, totals: Totals) -> [u8; CLOSING_LEN] {
        let sums = u64::from(totals.packets) << 40 | totals.octets & 0xff_ffff_ffff;
        let mut header = [0; CLOSING_LEN];
        header[..COMMON_LEN].copy_from_slice(&self.common(kind));
        header[COMMON_LEN..].copy_from_slice(&sums.to_be_bytes());
        header
    }

    /// The header of a type 1 PDU with this payload.
    #[inline]
    pub fn data_header(self, payload: &[u8], simd: Simd) -> [u8; DATA_HEADER_LEN] {
        let common = self.common(1);
        let crcs = crc::header(&common) << 10 | simd.payload_crc(payload);
        let mut header = [0; DATA_HEADER_LEN];
        header[..COMMON_LEN].copy_from_slice(&common);
        header[COMMON_LEN..].copy_from_slice(&crcs.to_be_bytes());
        header
    }

    /// A whole type 0 PDU.
    #[inline]
    pub fn type0(self, totals: Totals) -> [u8; TYPE0_LEN] {
        let header = self.closing(0, totals);
        let mut pdu = [(crc::header(&header) << 2) as u8; TYPE0_LEN];
        pdu[..CLOSING_LEN].copy_from_slice(&header);
        pdu
    }

    /// Writes a type 3 PDU to the start of `out`, and returns its length. `lengths` has
    /// `packet_number` entries, each at most 4095.
    ///
    /// # Panics
    /// If `out` is shorter than [`TYPE3_HEADER_LEN`] and one and a half octets for each entry.
    pub fn write_type3(self, totals: Totals, lengths: &[u16], out: &mut [u8], simd: Simd) -> usize {
        let len = TYPE3_HEADER_LEN + list_len(lengths.len());
        let (front, list) = out[..len].split_at_mut(TYPE3_HEADER_LEN);
        for (pair, octets) in lengths.chunks(2).zip(list.chunks_mut(3)) {
            let second = pair.get(1).map_or(0, |length| length & 0x0fff);
            let packed = u32::from(pair[0]) << 20 | u32::from(second) << 8;
            octets.copy_from_slice(&packed.to_be_bytes()[..octets.len()]);
        }
        let header = self.closing(3, totals);
        let crcs = crc::header(&header) << 10 | simd.payload_crc(list);
        front[..CLOSING_LEN].copy_from_slice(&header);
        front[CLOSING_LEN..].copy_from_slice(&crcs.to_be_bytes());
        len
    }
}

/// Entries are 12 bits each, and an odd number of them is padded.
fn list_len(entries: usize) -> usize {
    (3 * entries).div_ceil(2)
}
