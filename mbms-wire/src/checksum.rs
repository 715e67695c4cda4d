//! The Internet checksum (RFC 1071).

use core::ops::Add;

/// A ones' complement sum. Words are added in the machine's byte order, which RFC 1071 2(B) allows.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sum(pub(crate) u64);

impl Sum {
    /// The sum of `data`, which starts on an even offset of the checksummed message.
    #[inline]
    pub fn of(data: &[u8]) -> Self {
        let (words, tail) = data.as_chunks::<4>();
        let whole: u64 = words
            .iter()
            .map(|word| u64::from(u32::from_ne_bytes(*word)))
            .sum();
        let last = match *tail {
            [a] => [a, 0, 0, 0],
            [a, b] => [a, b, 0, 0],
            [a, b, c] => [a, b, c, 0],
            _ => [0; 4],
        };
        Self(whole + u64::from(u32::from_ne_bytes(last)))
    }

    /// Out of line, so that the loops around the vector code stay small.
    #[inline(never)]
    pub(crate) fn of_last(buffer: &[u8], len: usize) -> Self {
        Self::of(&buffer[buffer.len() - len..])
    }

    /// The sum of the same data at an odd offset (RFC 1071 2(B)).
    #[inline]
    pub(crate) fn at_odd_offset(self) -> Self {
        Self(self.0 << 8)
    }

    /// A big-endian field with this value.
    #[inline]
    pub(crate) fn field(value: u16) -> Self {
        Self(value.to_be().into())
    }

    /// The sum as it would stand on the wire, not complemented.
    #[inline]
    pub(crate) fn fold(self) -> [u8; 2] {
        // Adding a value to its own rotation leaves the end-around sum in the upper half.
        let half = (self.0.wrapping_add(self.0.rotate_left(32)) >> 32) as u32;
        ((half.wrapping_add(half.rotate_left(16)) >> 16) as u16).to_ne_bytes()
    }

    /// The checksum field for a message with this sum.
    #[inline]
    pub(crate) fn checksum(self) -> [u8; 2] {
        (!u16::from_ne_bytes(self.fold())).to_ne_bytes()
    }

    /// The same in native order for UDP, where zero means that there is no checksum (RFC 768).
    #[inline]
    pub(crate) fn udp_checksum(self) -> u16 {
        match !u16::from_ne_bytes(self.fold()) {
            0 => u16::MAX,
            checksum => checksum,
        }
    }

    /// Whether a message with this sum, its checksum field included, is intact.
    #[inline]
    pub(crate) fn is_valid(self) -> bool {
        self.fold() == [0xff; 2]
    }
}

impl Add for Sum {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_the_example_of_rfc_1071() {
        let data = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
        assert_eq!(Sum::of(&data).fold(), [0xdd, 0xf2]);
    }

    #[test]
    fn equals_the_literal_sum_at_every_length() {
        let mut rng = fastrand::Rng::with_seed(1071);
        for len in 0..200 {
            let data: Vec<u8> = (0..len).map(|_| rng.u8(200..)).collect();
            let mut literal = 0_u32;
            for pair in data.chunks(2) {
                literal += u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
                literal = (literal & 0xffff) + (literal >> 16);
            }
            assert_eq!(
                Sum::of(&data).fold(),
                (literal as u16).to_be_bytes(),
                "length {len}"
            );
        }
    }
}
