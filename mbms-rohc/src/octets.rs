//! Reading and writing headers octet by octet.

use crate::{DecompressError, Version, lsb::Bits};

pub(crate) type Result<T> = core::result::Result<T, DecompressError>;

/// Refuses a packet as malformed unless the condition holds.
pub(crate) fn require(condition: bool) -> Result<()> {
    condition.then_some(()).ok_or(DecompressError::Malformed)
}

/// Whether `octet` has any bit of `mask`.
pub(crate) const fn has(octet: u8, mask: u8) -> bool {
    octet & mask != 0
}

/// `mask` if the condition holds, else zero.
pub(crate) const fn flag(condition: bool, mask: u8) -> u8 {
    if condition { mask } else { 0 }
}

/// What remains of a packet.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(DecompressError::Truncated)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (head, rest) = self
            .0
            .split_first_chunk()
            .ok_or(DecompressError::Truncated)?;
        self.0 = rest;
        Ok(*head)
    }

    pub(crate) fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub(crate) fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub(crate) fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// The next octet if it is present, else zero.
    pub(crate) fn u8_if(&mut self, present: bool) -> Result<u8> {
        if present { self.u8() } else { Ok(0) }
    }

    /// A self-describing variable-length value of a 32-bit field. The longest forms differ between
    /// RFC 3095 4.5.6 and RFC 5225 6.8.2.4.
    pub(crate) fn variable(&mut self, version: Version) -> Result<Bits> {
        let first = self.u8()?;
        let (more, count) = match (first.leading_ones(), version) {
            (0, _) => (0, 7),
            (1, _) => (1, 14),
            (2, _) => (2, 21),
            (_, Version::V1) => (3, 29),
            (3, Version::V2) => (3, 28),
            (8, Version::V2) => return self.u32().map(|value| Bits::new(value, 32)),
            _ => return Err(DecompressError::Malformed),
        };
        let append = |value: u32, octet: &u8| value << 8 | u32::from(*octet);
        Ok(Bits::new(
            self.take(more)?.iter().fold(first.into(), append),
            count,
        ))
    }
}

/// Room for the longest header, an IR for IPv6 with 15 CSRCs.
const CAPACITY: usize = 160;

/// The octets kept free at the front, so that a CID can be put in afterwards.
const CID_ROOM: usize = 2;

/// Where a [`Writer`] writes. Kept apart from it, its positions can stay in registers.
pub(crate) struct Scratch([u8; CAPACITY]);

impl Scratch {
    pub(crate) const fn new() -> Self {
        Self([0; CAPACITY])
    }
}

/// A ROHC header being written.
pub(crate) struct Writer<'a> {
    octets: &'a mut [u8; CAPACITY],
    start: usize,
    end: usize,
}

impl<'a> Writer<'a> {
    pub(crate) const fn new(scratch: &'a mut Scratch) -> Self {
        Self {
            octets: &mut scratch.0,
            start: CID_ROOM,
            end: CID_ROOM,
        }
    }

    #[inline(always)]
    pub(crate) fn written(&mut self) -> &mut [u8] {
        &mut self.octets[self.start..self.end]
    }

    /// Puts an octet before the others; at most twice.
    #[inline(always)]
    pub(crate) fn prepend(&mut self, octet: u8) {
        self.start -= 1;
        self.octets[self.start] = octet;
    }

    #[inline(always)]
    pub(crate) fn put(&mut self, octets: &[u8]) {
        self.octets[self.end..][..octets.len()].copy_from_slice(octets);
        self.end += octets.len();
    }

    /// Writes the first `len` octets of a big-endian word.
    #[inline(always)]
    pub(crate) fn leading(&mut self, word: u64, len: usize) {
        self.put(&word.to_be_bytes());
        self.end -= 8 - len;
    }

    #[inline(always)]
    pub(crate) fn u8(&mut self, value: u8) {
        self.put(&[value]);
    }

    #[inline(always)]
    pub(crate) fn u16(&mut self, value: u16) {
        self.put(&value.to_be_bytes());
    }

    #[inline(always)]
    pub(crate) fn u32(&mut self, value: u32) {
        self.put(&value.to_be_bytes());
    }

    /// The low `count` bits of `value` in self-describing form: 7, 14, 21, 28, 29 or 32.
    #[inline(always)]
    pub(crate) fn variable(&mut self, value: u32, count: u8) {
        let (prefix, len): (u64, usize) = match count {
            7 => (0x00, 1),
            14 => (0x80, 2),
            21 => (0xc0, 3),
            28 | 29 => (0xe0, 4),
            _ => (0xff, 5),
        };
        let value = u64::from(Bits::new(value, count).value);
        self.leading(prefix << 56 | value << (64 - 8 * len), len);
    }

    /// A whole value in its shortest self-describing form.
    #[inline(always)]
    pub(crate) fn whole(&mut self, version: Version, value: u32) {
        let count = match (value.checked_ilog2().unwrap_or(0), version) {
            (..7, _) => 7,
            (..14, _) => 14,
            (..21, _) => 21,
            (_, Version::V1) => 29,
            (..28, Version::V2) => 28,
            (_, Version::V2) => 32,
        };
        self.variable(value, count);
    }
}
