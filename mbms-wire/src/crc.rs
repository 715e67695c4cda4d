//! The two CRCs of SYNC (TS 25.446), portable. Both are plain remainders: initial value 0, high
//! bit first, no final XOR.

/// x^6 + x^5 + x^3 + x^2 + x + 1
pub(crate) const HEADER_POLYNOMIAL: u16 = 0x6f;
/// x^10 + x^9 + x^5 + x^4 + x + 1
pub(crate) const PAYLOAD_POLYNOMIAL: u16 = 0x633;

/// The longest span that a header CRC covers, in types 0 and 3.
const MAX_HEADER: usize = 17;

static HEADER_TABLES: [[u16; 256]; MAX_HEADER] = tables(HEADER_POLYNOMIAL);
static PAYLOAD_TABLES: [[u16; 256]; 8] = tables(PAYLOAD_POLYNOMIAL);

/// `tables[n][b]` is the CRC of octet `b` followed by `n` zero octets.
const fn tables<const N: usize>(polynomial: u16) -> [[u16; 256]; N] {
    let width = polynomial.ilog2();
    let mut tables = [[0; 256]; N];
    let mut octet = 0;
    while octet < 256 {
        let mut remainder = (octet as u32) << width;
        let mut zeros = 0;
        while zeros < N {
            while remainder >> width != 0 {
                remainder ^= (polynomial as u32) << (remainder.ilog2() - width);
            }
            tables[zeros][octet] = remainder as u16;
            remainder <<= 8;
            zeros += 1;
        }
        octet += 1;
    }
    tables
}

/// A CRC is linear, so each octet's share can be looked up on its own.
#[inline]
fn combine(data: &[u8], tables: &[[u16; 256]]) -> u16 {
    data.iter()
        .rev()
        .zip(tables)
        .fold(0, |crc, (&octet, table)| crc ^ table[usize::from(octet)])
}

/// Of a header that is this octet and these big-endian words.
#[inline(always)]
pub(crate) fn header<const N: usize>(first: u8, words: [u64; N]) -> u16 {
    (0..N).fold(HEADER_TABLES[8 * N][usize::from(first)], |crc, place| {
        crc ^ combine(
            &words[N - 1 - place].to_be_bytes(),
            &HEADER_TABLES[8 * place..],
        )
    })
}

#[inline(never)]
pub(crate) fn payload(data: &[u8]) -> u16 {
    let (head, blocks) = data.as_rchunks::<8>();
    blocks
        .iter()
        .fold(combine(head, &PAYLOAD_TABLES), |crc, block| {
            let carried = u64::from_be_bytes(*block) ^ u64::from(crc) << 54;
            combine(&carried.to_be_bytes(), &PAYLOAD_TABLES)
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn long_division(data: &[u8], polynomial: u16) -> u16 {
        let width = polynomial.ilog2();
        let bits = data
            .iter()
            .flat_map(|octet| (0..8).rev().map(move |bit| octet >> bit & 1));
        bits.chain((0..width).map(|_| 0)).fold(0, |remainder, bit| {
            let shifted = remainder << 1 | u16::from(bit);
            if shifted >> width == 1 {
                shifted ^ polynomial
            } else {
                shifted
            }
        })
    }

    #[test]
    fn gives_the_known_check_values() {
        assert_eq!(header(b'1', [u64::from_be_bytes(*b"23456789")]), 0x2c);
        // Also the catalogued check value of CRC-10/ATM.
        assert_eq!(payload(b"123456789"), 0x199);
        assert_eq!(payload(b""), 0);
    }

    #[test]
    fn equals_long_division() {
        let mut rng = fastrand::Rng::with_seed(25446);
        for len in 0..300 {
            let data: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            assert_eq!(
                payload(&data),
                long_division(&data, PAYLOAD_POLYNOMIAL),
                "length {len}"
            );
            if let Some(span) = data.first_chunk::<MAX_HEADER>() {
                let words = [1, 9].map(|at| u64::from_be_bytes(*span[at..].first_chunk().unwrap()));
                assert_eq!(
                    header(span[0], words),
                    long_division(span, HEADER_POLYNOMIAL)
                );
            }
        }
    }
}
