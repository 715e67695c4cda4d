//! The Internet checksum with AVX2, and the SYNC CRCs with carry-less multiplication.

use core::arch::x86_64::*;

use crate::checksum::Sum;
use crate::crc::{HEADER_POLYNOMIAL, PAYLOAD_POLYNOMIAL};

cpufeatures::new!(features, "avx2", "bmi2", "pclmulqdq");

pub(super) fn is_supported() -> bool {
    features::get()
}

#[target_feature(enable = "avx2,bmi2,pclmulqdq")]
pub(super) fn with_features<T>(work: impl FnOnce() -> T) -> T {
    work()
}

#[inline]
#[target_feature(enable = "avx2")]
fn load16(bytes: &[u8; 16]) -> __m128i {
    // SAFETY: the reference covers the 16 octets, and the load needs no alignment.
    unsafe { _mm_loadu_si128(bytes.as_ptr().cast()) }
}

#[inline]
#[target_feature(enable = "avx2")]
fn load32(bytes: &[u8; 32]) -> __m256i {
    // SAFETY: the reference covers the 32 octets, and the load needs no alignment.
    unsafe { _mm256_loadu_si256(bytes.as_ptr().cast()) }
}

/// The 32 octets from index `n` keep the last `n` octets of a vector.
static KEEP_LAST: [u8; 64] = {
    let mut mask = [0; 64];
    let mut index = 32;
    while index < 64 {
        mask[index] = 0xff;
        index += 1;
    }
    mask
};

/// The sum of the last `len` octets of `buffer`, which has 32 more before them. Blocks are counted
/// from the end, so only the first needs a mask, however short the data is.
#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn sum(buffer: &[u8], len: usize) -> Sum {
    let widen = |words| {
        let low = _mm256_and_si256(words, _mm256_set1_epi32(0xffff));
        _mm256_add_epi32(low, _mm256_srli_epi32::<16>(words))
    };
    let odd = len % 32;
    let from_first = &buffer[buffer.len() - (len - odd) - 32..];
    let (first, mut rest) = from_first.split_first_chunk().expect("it has 32 octets");
    let mask = KEEP_LAST[odd..].first_chunk().expect("`odd` is under 32");
    let mut lanes = widen(_mm256_and_si256(load32(first), load32(mask)));
    // Not an iterator, which would be unrolled for lengths that voice never has.
    while let Some((block, more)) = rest.split_first_chunk() {
        lanes = _mm256_add_epi32(lanes, widen(load32(block)));
        rest = more;
    }
    let four = _mm_add_epi32(
        _mm256_castsi256_si128(lanes),
        _mm256_extracti128_si256::<1>(lanes),
    );
    // At an odd length every word lay across two, which a factor of 256 undoes (RFC 1071 2(B)).
    Sum(add_lanes(four) << (8 * (len & 1)))
}

#[inline]
#[target_feature(enable = "avx2")]
fn add_lanes(four: __m128i) -> u64 {
    let two = _mm_add_epi32(four, _mm_unpackhi_epi64(four, four));
    let one = _mm_add_epi32(two, _mm_srli_epi64::<32>(two));
    (_mm_cvtsi128_si32(one) as u32).into()
}

/// A polynomial times the power of x that makes it one of degree 64, less its top term. The top
/// bits of that 64-bit CRC are the narrow one.
const fn widened(polynomial: u16) -> u64 {
    (polynomial as u64) << (64 - polynomial.ilog2())
}

/// Quotient (its low 64 bits) and remainder of x^`power` by the widened polynomial.
const fn divide_power(power: u32, polynomial: u16) -> (i64, i64) {
    let (mut quotient, mut remainder) = (0_u64, 1_u64);
    let mut step = 0;
    while step < power {
        let carry = remainder >> 63;
        quotient = quotient << 1 | carry;
        remainder = (remainder << 1) ^ (carry * widened(polynomial));
        step += 1;
    }
    (quotient as i64, remainder as i64)
}

/// The remainder of a 128-bit number by the widened polynomial, by Barrett's method, narrowed.
#[inline]
#[target_feature(enable = "avx2,pclmulqdq")]
fn reduce<const POLYNOMIAL: u16>(product: __m128i) -> u16 {
    let inverse = const { divide_power(128, POLYNOMIAL).0 };
    let barrett = _mm_set_epi64x(const { widened(POLYNOMIAL) as i64 }, inverse);
    let quotient = _mm_xor_si128(product, _mm_clmulepi64_si128::<0x01>(product, barrett));
    let remainder = _mm_xor_si128(product, _mm_clmulepi64_si128::<0x11>(quotient, barrett));
    (_mm_cvtsi128_si64(remainder) as u64 >> (64 - POLYNOMIAL.ilog2())) as u16
}

/// The CRC of 16 octets, given as one big-endian number.
#[inline]
#[target_feature(enable = "avx2,pclmulqdq")]
fn crc_of_block<const POLYNOMIAL: u16>(block: __m128i) -> u16 {
    let x128 = _mm_cvtsi64_si128(const { divide_power(128, POLYNOMIAL).1 });
    let high = _mm_clmulepi64_si128::<0x01>(block, x128);
    reduce::<POLYNOMIAL>(_mm_xor_si128(high, _mm_slli_si128::<8>(block)))
}

#[inline]
#[target_feature(enable = "avx2,pclmulqdq")]
pub(super) fn header_crc<const N: usize>(words: [u64; N]) -> u16 {
    match words[..] {
        [only] => reduce::<HEADER_POLYNOMIAL>(_mm_set_epi64x(only as i64, 0)),
        [high, low] => crc_of_block::<HEADER_POLYNOMIAL>(_mm_set_epi64x(high as i64, low as i64)),
        _ => unreachable!("a header is its first octet and one or two words"),
    }
}

/// The 16 octets from index `16 - n` shuffle a vector's first `n` octets into one big-endian number.
static REVERSE_FIRST: [u8; 32] = {
    let mut order = [0x80; 32];
    let mut index = 0;
    while index < 16 {
        order[index] = 15 - index as u8;
        index += 1;
    }
    order
};

/// Both in one pass, for at least 16 octets.
#[inline]
#[target_feature(enable = "avx2,pclmulqdq")]
pub(super) fn payload_crc_and_sum(data: &[u8]) -> (u16, Sum) {
    const X128: i64 = divide_power(128, PAYLOAD_POLYNOMIAL).1;
    const X192: i64 = divide_power(192, PAYLOAD_POLYNOMIAL).1;

    let reverse = |n: usize| {
        let order = REVERSE_FIRST[16 - n..].first_chunk();
        load16(order.expect("n is at most 16"))
    };
    let widen = |words| {
        let low = _mm_and_si128(words, _mm_set1_epi32(0xffff));
        _mm_add_epi32(low, _mm_srli_epi32::<16>(words))
    };
    // The data is read as one number. Leading zeros change neither result, so the odd octets go
    // first and the rest is whole blocks.
    let first = data.first_chunk().expect("at least 16 octets");
    let (head, mut rest) = data.split_at((data.len() - 1) % 16 + 1);
    let powers = _mm_set_epi64x(X192, X128);
    let mut folded = _mm_shuffle_epi8(load16(first), reverse(head.len()));
    let mut lanes = widen(folded);
    while let Some((block, more)) = rest.split_first_chunk() {
        let high = _mm_clmulepi64_si128::<0x11>(folded, powers);
        let low = _mm_clmulepi64_si128::<0x00>(folded, powers);
        let next = _mm_shuffle_epi8(load16(block), reverse(16));
        folded = _mm_xor_si128(_mm_xor_si128(high, next), low);
        lanes = _mm_add_epi32(lanes, widen(next));
        rest = more;
    }
    // Its words are big-endian at an even length, and lie across two at an odd one.
    let sum = Sum(add_lanes(lanes) << (8 * (!data.len() & 1)));
    (crc_of_block::<PAYLOAD_POLYNOMIAL>(folded), sum)
}
