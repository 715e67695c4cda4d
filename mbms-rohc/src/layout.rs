//! Base headers of fixed length, written as the RFCs draw them and used in both directions.

use crate::{
    DecompressError, PacketType,
    crc::Width,
    lsb::Bits,
    octets::{Reader, Result},
};

/// Where a field lies in a header held as a left-aligned word: in one piece, or in two when an
/// extension continues it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Field {
    pub(crate) count: u8,
    high_shift: u8,
    low_shift: u8,
    low_count: u8,
}

impl Field {
    const fn find(picture: &str, letter: u8) -> Self {
        let mut field = Self {
            count: 0,
            high_shift: 0,
            low_shift: 0,
            low_count: 0,
        };
        let mut bit = 0;
        while bit < 8 * octets(picture) {
            if symbol(picture, bit) == letter {
                let shift = 63 - bit as u8;
                if field.count > 0 && field.low_shift != shift + 1 {
                    assert!(field.count == field.low_count, "a field in three pieces");
                    (field.high_shift, field.low_count) = (field.low_shift, 0);
                }
                field.low_shift = shift;
                field.low_count += 1;
                field.count += 1;
            }
            bit += 1;
        }
        field
    }

    /// The low bits of `value`, in their places.
    #[inline(always)]
    pub(crate) fn put(self, value: u32) -> u64 {
        let high = Bits::new(value, self.count).value >> self.low_count;
        let low = Bits::new(value, self.low_count).value;
        u64::from(high) << self.high_shift | u64::from(low) << self.low_shift
    }

    #[inline(always)]
    pub(crate) fn get(self, word: u64) -> Bits {
        let low = Bits::new((word >> self.low_shift) as u32, self.low_count);
        let high = ((word >> self.high_shift) as u32) << self.low_count;
        Bits::new(high | low.value, self.count)
    }
}

const fn octets(picture: &str) -> usize {
    picture.len().div_ceil(9)
}

const fn symbol(picture: &str, bit: usize) -> u8 {
    picture.as_bytes()[bit + bit / 8]
}

/// One format of base header.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Layout {
    pub(crate) packet_type: PacketType,
    pub(crate) len: usize,
    pub(crate) ones: u64,
    zeros: u64,
    pub(crate) sn: Field,
    pub(crate) timestamp: Field,
    pub(crate) ip_id: Field,
    pub(crate) marker: Field,
    pub(crate) crc: Field,
    /// The flags of RFC 3095's extension 3, whose fields follow.
    pub(crate) flags: Field,
}

impl Layout {
    /// Reads a picture of octets parted by spaces, one symbol a bit: `0` and `1` are fixed; `S`
    /// is the sequence number, `T` the scaled timestamp, `I` the IP-ID offset, `M` the marker,
    /// `C` the CRC, `F` the flags of extension 3; `.` is ignored.
    pub(crate) const fn new(packet_type: PacketType, picture: &str) -> Self {
        let (mut ones, mut zeros, mut bit) = (0, 0, 0);
        while bit < 8 * octets(picture) {
            ones |= ((symbol(picture, bit) == b'1') as u64) << (63 - bit);
            zeros |= ((symbol(picture, bit) == b'0') as u64) << (63 - bit);
            bit += 1;
        }
        Self {
            packet_type,
            len: octets(picture),
            ones,
            zeros,
            sn: Field::find(picture, b'S'),
            timestamp: Field::find(picture, b'T'),
            ip_id: Field::find(picture, b'I'),
            marker: Field::find(picture, b'M'),
            crc: Field::find(picture, b'C'),
            flags: Field::find(picture, b'F'),
        }
    }

    pub(crate) const fn width(&self) -> Width {
        if self.crc.count == 3 {
            Width::Three
        } else {
            Width::Seven
        }
    }

    /// Reads the base header that begins with `first`, in whichever of the layouts it has.
    pub(crate) fn read(
        layouts: &'static [Self],
        first: u8,
        reader: &mut Reader<'_>,
    ) -> Result<(&'static Self, u64)> {
        let mut octets = [first, 0, 0, 0, 0, 0, 0, 0];
        match reader.0.first_chunk::<7>() {
            Some(rest) => octets[1..].copy_from_slice(rest),
            None => octets[1..=reader.0.len()].copy_from_slice(reader.0),
        }
        let word = u64::from_be_bytes(octets);
        let layout = layouts
            .iter()
            .find(|layout| word & (layout.ones | layout.zeros) == layout.ones)
            .ok_or(DecompressError::Malformed)?;
        reader.take(layout.len - 1)?;
        Ok((layout, word))
    }
}
