//! Bits, CRCs and the `lsb` encoding method of RFC 4997.

use super::Outcome;

/// Reads fields most significant bit first.
pub(super) struct Bits<'a> {
    octets: &'a [u8],
    position: usize,
}

impl<'a> Bits<'a> {
    pub(super) fn new(octets: &'a [u8]) -> Self {
        Self {
            octets,
            position: 0,
        }
    }

    fn bit(&self, position: usize) -> Option<u8> {
        Some(self.octets.get(position / 8)? >> (7 - position % 8) & 1)
    }

    pub(super) fn irregular(&mut self, width: u32) -> Outcome<i64> {
        let mut value = 0;
        for _ in 0..width {
            value = value * 2 + i64::from(self.bit(self.position).ok_or("truncated")?);
            self.position += 1;
        }
        Ok(value)
    }

    pub(super) fn flag(&mut self) -> Outcome<bool> {
        Ok(self.irregular(1)? == 1)
    }

    pub(super) fn reserved(&mut self, width: u32) -> Outcome<()> {
        enforce(self.irregular(width)? == 0, "reserved bits are set")
    }

    pub(super) fn octets(&mut self, count: usize) -> Outcome<Vec<u8>> {
        (0..count).map(|_| Ok(self.irregular(8)? as u8)).collect()
    }

    /// Consumes `pattern`, such as `"110"`, if it comes next.
    pub(super) fn discriminator(&mut self, pattern: &str) -> bool {
        let found = (self.position..)
            .zip(pattern.bytes())
            .all(|(position, digit)| self.bit(position) == Some(digit - b'0'));
        if found {
            self.position += pattern.len();
        }
        found
    }

    pub(super) fn rest(&self) -> &'a [u8] {
        assert_eq!(self.position % 8, 0, "formats end on an octet boundary");
        &self.octets[self.position / 8..]
    }
}

pub(super) fn enforce(condition: bool, otherwise: &'static str) -> Outcome<()> {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// The `k` least significant bits of a field, as received.
#[derive(Clone, Copy)]
pub(super) struct Lsb {
    pub(super) k: u32,
    pub(super) bits: i64,
}

impl Lsb {
    pub(super) fn read(from: &mut Bits, k: u32) -> Outcome<Self> {
        let bits = from.irregular(k)?;
        Ok(Self { k, bits })
    }

    /// The value in `[reference - p, reference + 2^k - 1 - p]` that ends in these bits, in a field
    /// of `width` bits (RFC 4997 4.11.5).
    pub(super) fn decode(self, reference: i64, p: i64, width: u32) -> i64 {
        let lower_bound = reference - p;
        let value = lower_bound + (self.bits - lower_bound).rem_euclid(1 << self.k);
        value.rem_euclid(1 << width)
    }

    /// The offset `((2^k) * quarters / 4) - 1`.
    pub(super) fn quarters(self, quarters: i64) -> i64 {
        (1 << self.k) * quarters / 4 - 1
    }
}

/// RFC 4997 4.11.6, with a register that starts as all ones.
fn crc(width: u32, pattern: i64, data: &[u8]) -> i64 {
    let mut register = (1 << width) - 1;
    for octet in data {
        for position in 0..8 {
            let feedback = (register ^ i64::from(octet >> position)) & 1;
            register >>= 1;
            if feedback == 1 {
                register ^= pattern;
            }
        }
    }
    register
}

pub(super) fn crc3(data: &[u8]) -> i64 {
    crc(3, 0x06, data)
}

pub(super) fn crc7(data: &[u8]) -> i64 {
    crc(7, 0x79, data)
}

/// 1 + x + x^2 + x^8 (RFC 5795 5.3.1.1).
pub(super) fn crc8(data: &[u8]) -> i64 {
    crc(8, 0xe0, data)
}
