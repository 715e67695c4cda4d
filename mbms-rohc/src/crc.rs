//! The three CRCs (RFC 5795 5.3.1): reflected, with the register preset to ones.
//!
//! The CRC-7 polynomial is (x + 1)(x³ + x + 1)², so it and the CRC-3 polynomial both divide
//! x¹⁴ + 1. Message bits that are 14 apart therefore count alike, and a whole header folds into
//! 14 bits with a few shifts and XORs before any table is read.

use crate::Version;

/// The CRC of a compressed header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Width {
    Three,
    Seven,
}

/// `tables[n][octet]` is the register after that octet and `n` zero octets.
const fn tables<const N: usize>(polynomial: u8) -> [[u8; 256]; N] {
    let mut tables = [[0; 256]; N];
    let mut octet = 0;
    while octet < 256 {
        let mut register = octet as u8;
        let mut bit = 0;
        while bit < 8 * N {
            register = (register >> 1) ^ ((register & 1) * polynomial);
            tables[bit / 8][octet] = register;
            bit += 1;
        }
        octet += 1;
    }
    tables
}

static CRC3: [[u8; 256]; 2] = tables(0x06);
static CRC7: [[u8; 256]; 2] = tables(0x79);
static CRC8: [[u8; 256]; 8] = tables(0xe0);

pub(crate) fn crc3(data: &[u8]) -> u8 {
    data.iter()
        .fold(0x07, |crc, octet| CRC3[0][usize::from(crc ^ octet)])
}

pub(crate) fn crc8(data: &[u8]) -> u8 {
    crc8_from(0xff, data)
}

/// The CRC-8 of an IR or IR-DYN header, whose own CRC octet at `at` counts as zero.
pub(crate) fn crc8_around(header: &[u8], at: usize) -> u8 {
    crc8_from(crc8_from(crc8(&header[..at]), &[0]), &header[at + 1..])
}

fn crc8_from(mut crc: u8, data: &[u8]) -> u8 {
    let (words, rest) = data.as_chunks::<8>();
    for word in words {
        let tail = (1..8).fold(0, |sum, i| sum ^ CRC8[7 - i][usize::from(word[i])]);
        crc = tail ^ CRC8[7][usize::from(crc ^ word[0])];
    }
    let Some((first, tail)) = rest.split_first() else {
        return crc;
    };
    let sum = tail
        .iter()
        .rev()
        .zip(&CRC8)
        .fold(0, |sum, (octet, table)| sum ^ table[usize::from(*octet)]);
    sum ^ CRC8[tail.len()][usize::from(crc ^ first)]
}

/// The CRC of an uncompressed IP/UDP or IP/UDP/RTP header, through its CSRCs.
pub(crate) fn of_header(version: Version, width: Width, header: &[u8]) -> u8 {
    match (header[0] >> 4, header.len()) {
        (4, 40) => of_shape(version, width, &header[..40], 20),
        (4, _) => of_shape(version, width, header, 20),
        (_, 60) => of_shape(version, width, &header[..60], 40),
        _ => of_shape(version, width, header, 40),
    }
}

/// [`of_header`] for a known IP header length. With constant lengths this has no branch or loop.
#[inline(always)]
pub(crate) fn of_shape(version: Version, width: Width, header: &[u8], ip_len: usize) -> u8 {
    let mut fold = Fold::new(width, header.len());
    if version == Version::V2 {
        fold.add(header);
        return fold.finish();
    }
    // RFC 3095 5.9.2: the CRC-STATIC octets come first, then the CRC-DYNAMIC ones.
    if (ip_len, header.len()) == (20, 40) {
        // Only an octet's place modulo 7 counts, and that leaves few runs. No piece straddles two
        // words, so a header that was just written is read back without a stall.
        fold.add_at(0, &header[0..4]);
        fold.add_at(4, &header[4..6]);
        fold.add_at(2, &header[6..8]);
        fold.add_at(4, &header[8..12]);
        fold.add_at(6, &header[12..16]);
        fold.add_at(10, &header[16..20]);
        fold.add_at(14, &header[20..24]);
        fold.add_at(29, &header[24..28]);
        fold.add_at(18, &header[28..32]);
        fold.add_at(22, &header[32..36]);
        fold.add_at(26, &header[36..40]);
        return fold.finish();
    }
    let udp = ip_len;
    let rtp = header.get(udp + 8..).and_then(<[u8]>::first_chunk::<12>);
    if ip_len == 20 {
        fold.add(&header[..2]);
        fold.add(&header[6..10]);
        fold.add(&header[12..24]);
    } else {
        fold.add(&header[..4]);
        fold.add(&header[6..44]);
    }
    if let Some(rtp) = rtp {
        fold.add(&rtp[..1]);
        fold.add(&header[udp + 16..]);
    }
    if ip_len == 20 {
        fold.add(&header[2..6]);
        fold.add(&header[10..12]);
    } else {
        fold.add(&header[4..6]);
    }
    fold.add(&header[udp + 4..udp + 8]);
    if let Some(rtp) = rtp {
        fold.add(&rtp[1..8]);
    }
    fold.finish()
}

/// A message modulo x¹⁴ + 1, aligned so that bit 0 counts as the first of its last 16 bits.
struct Fold {
    width: Width,
    sum: u64,
    shift: usize,
}

impl Fold {
    #[inline(always)]
    fn new(width: Width, message_len: usize) -> Self {
        let shift = (16 + 6 * message_len) % 14;
        let preset: u64 = if width == Width::Three { 0x07 } else { 0x7f };
        Self {
            width,
            sum: preset << shift,
            shift,
        }
    }

    #[inline(always)]
    fn add(&mut self, octets: &[u8]) {
        // Seven octets are four periods.
        let mut sum = 0;
        let mut rest = octets;
        while let Some(word) = rest.first_chunk() {
            sum ^= u64::from_le_bytes(*word) & low(56);
            rest = &rest[7..];
        }
        let mut last = [0; 8];
        last[..rest.len()].copy_from_slice(rest);
        sum ^= u64::from_le_bytes(last);
        if octets.len() > 6 {
            sum = (sum & low(28)) ^ (sum >> 28);
        }
        self.sum ^= sum << self.shift;
        self.shift = (self.shift + 8 * octets.len()) % 14;
    }

    /// Adds octets that lie so many after the next ones.
    #[inline(always)]
    fn add_at(&mut self, place: usize, octets: &[u8]) {
        let next = self.shift;
        self.shift = (next + 8 * place) % 14;
        self.add(octets);
        self.shift = next;
    }

    #[inline(always)]
    fn finish(self) -> u8 {
        let sum = (self.sum & low(28)) ^ (self.sum >> 28);
        let sum = (sum & low(14)) ^ ((sum >> 14) & low(14)) ^ (sum >> 28);
        let tables = if self.width == Width::Three {
            &CRC3
        } else {
            &CRC7
        };
        tables[1][usize::from(sum as u8)] ^ tables[0][usize::from((sum >> 8) as u8)]
    }
}

const fn low(bits: u32) -> u64 {
    (1 << bits) - 1
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::*;

    fn bit_by_bit(polynomial: u8, preset: u8, data: &[u8]) -> u8 {
        let bits = data.iter().flat_map(|o| (0..8).map(move |i| o >> i & 1));
        bits.fold(preset, |crc, bit| {
            (crc >> 1) ^ (((crc ^ bit) & 1) * polynomial)
        })
    }

    /// RFC 3095 5.7.7.3 to 5.7.7.6, with its octet numbers.
    fn static_then_dynamic(header: &[u8], ip_len: usize) -> Vec<u8> {
        let dynamic = |i: usize| match (i + 1, ip_len) {
            (3..=6 | 11..=12, 20) | (5..=6, 40) => true,
            (n, _) if n > ip_len + 8 => (2..=8).contains(&(n - ip_len - 8)),
            (n, _) => n >= ip_len + 5,
        };
        let mut order: Vec<usize> = (0..header.len()).collect();
        order.sort_by_key(|&i| dynamic(i));
        order.into_iter().map(|i| header[i]).collect()
    }

    #[test]
    fn check_values_are_the_catalogued_ones() {
        assert_eq!(crc3(b"123456789"), 0x6);
        assert_eq!(bit_by_bit(0x79, 0x7f, b"123456789"), 0x53);
        assert_eq!(crc8(b"123456789"), 0xd0);
    }

    #[test]
    fn folding_and_slicing_equal_the_shift_register() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let (first, ip_len) = if rng.bool() { (0x45, 20) } else { (0x60, 40) };
            let rtp_len = [0, 12, 12 + 4 * rng.usize(..16)][rng.usize(..3)];
            let mut header: Vec<u8> = (0..ip_len + 8 + rtp_len).map(|_| rng.u8(..)).collect();
            header[0] = first;
            let reordered = static_then_dynamic(&header, ip_len);
            for (width, polynomial, preset) in [(Width::Three, 6, 7), (Width::Seven, 0x79, 0x7f)] {
                let expected = |data| bit_by_bit(polynomial, preset, data);
                assert_eq!(of_header(Version::V1, width, &header), expected(&reordered));
                assert_eq!(of_header(Version::V2, width, &header), expected(&header));
            }
            let around = crc8_around(&header, 3);
            header[3] = 0;
            assert_eq!(around, bit_by_bit(0xe0, 0xff, &header));
        }
    }
}
