//! SYNC PDUs of types 0, 1 and 3 (TS 25.446). Type 2 belongs to UTRAN and is forbidden on M1.

use core::fmt;

use crate::{Simd, Sum, be16};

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
// In this order a little-endian CPU loads all three as they go on the wire.
#[repr(C)]
pub struct Position {
    /// Payload octets already sent in this sequence.
    pub elapsed_octets: u32,
    /// Data PDUs already sent in this sequence.
    pub packet_number: u16,
    /// The start of the sequence within the period, in units of 10 ms.
    pub timestamp: u16,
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
                simd.header_crc(first, [position.word()]),
                &datagram[COMMON_LEN..],
                1,
            )?),
            kind @ (0 | 3) => {
                let (header, rest) = datagram
                    .split_first_chunk::<CLOSING_LEN>()
                    .ok_or(Error::Truncated)?;
                let sums = u64::from_be_bytes(*header.last_chunk().expect("it ends in a word"));
                let header_crc = simd.header_crc(first, [position.word(), sums]);
                let lengths = if kind == 3 {
                    let len = list_len(position.packet_number.into());
                    Some(Lengths(&checked_payload(header_crc, rest, len)?[..len]))
                } else if u16::from(rest.first().ok_or(Error::Truncated)? >> 2) == header_crc {
                    None
                } else {
                    return Err(Error::HeaderCrc);
                };
                let totals = Totals {
                    packets: (sums >> 40) as u32,
                    octets: sums & 0xff_ffff_ffff,
                };
                Body::Closing(totals, lengths)
            }
            kind => return Err(Error::Type(kind)),
        };
        Ok(Self { position, body })
    }
}

impl Position {
    /// The three fields as they follow the first octet.
    #[inline(always)]
    fn word(self) -> u64 {
        u64::from(self.timestamp) << 48
            | u64::from(self.packet_number) << 32
            | u64::from(self.elapsed_octets)
    }

    /// Writes the fields of a closing PDU, and returns their CRC and their sum.
    #[inline(always)]
    fn write_closing(self, kind: u8, totals: Totals, out: &mut [u8], simd: Simd) -> (u16, Sum) {
        let words = [
            self.word(),
            u64::from(totals.packets) << 40 | totals.octets & 0xff_ffff_ffff,
        ];
        let [position, totals] = words.map(u64::to_be_bytes);
        out[0] = kind << 4;
        out[1..COMMON_LEN].copy_from_slice(&position);
        out[COMMON_LEN..CLOSING_LEN].copy_from_slice(&totals);
        let rest = Sum::of(&position) + Sum::of(&totals);
        let sum = Sum::of(&[kind << 4]) + rest.at_odd_offset();
        (simd.header_crc(kind << 4, words), sum)
    }

    /// The header of a type 1 PDU with this payload.
    pub fn data_header(self, payload: &[u8], simd: Simd) -> [u8; DATA_HEADER_LEN] {
        self.summed_data_header(payload, simd).0
    }

    /// The same, and the sum of the whole PDU, which spares its UDP checksum a second pass.
    #[inline(always)]
    pub fn summed_data_header(self, payload: &[u8], simd: Simd) -> ([u8; DATA_HEADER_LEN], Sum) {
        const FIRST: u8 = 1 << 4;
        let (payload_crc, payload_sum) = simd.payload_crc_and_sum(payload);
        let crcs = simd.header_crc(FIRST, [self.word()]) << 10 | payload_crc;
        let position = self.word().to_be_bytes();
        let mut header = [FIRST; DATA_HEADER_LEN];
        header[1..COMMON_LEN].copy_from_slice(&position);
        header[COMMON_LEN..].copy_from_slice(&crcs.to_be_bytes());
        let rest = Sum::of(&position) + Sum::field(crcs) + payload_sum;
        (header, Sum::of(&[FIRST]) + rest.at_odd_offset())
    }

    /// A whole type 0 PDU.
    pub fn type0(self, totals: Totals) -> [u8; TYPE0_LEN] {
        let mut pdu = [0; TYPE0_LEN];
        self.write_type0(totals, &mut pdu, Simd::PORTABLE);
        pdu
    }

    /// Writes a type 0 PDU to the start of `out`, and returns its sum.
    ///
    /// # Panics
    /// If `out` is shorter than [`TYPE0_LEN`].
    #[inline(always)]
    pub fn write_type0(self, totals: Totals, out: &mut [u8], simd: Simd) -> Sum {
        let (crc, sum) = self.write_closing(0, totals, out, simd);
        out[CLOSING_LEN] = (crc << 2) as u8;
        sum + Sum::field(crc << 2)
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
        let crcs = self.write_closing(3, totals, front, simd).0 << 10 | simd.payload_crc(list);
        front[CLOSING_LEN..].copy_from_slice(&crcs.to_be_bytes());
        len
    }
}

/// Entries are 12 bits each, and an odd number of them is padded.
fn list_len(entries: usize) -> usize {
    (3 * entries).div_ceil(2)
}
