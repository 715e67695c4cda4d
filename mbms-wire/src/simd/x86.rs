//! The Internet checksum with AVX2, and the SYNC payload CRC with carry-less multiplication.

use core::arch::x86_64::*;

use crate::checksum::Sum;
use crate::crc::{self, PAYLOAD_POLYNOMIAL};

cpufeatures::new!(features, "avx2", "pclmulqdq");

pub(super) fn is_supported() -> bool {
    features::get()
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

#[target_feature(enable = "avx2")]
pub(super) fn sum(data: &[u8]) -> Sum {
    // The 32-bit lanes hold the sum of a whole IP packet, and no more.
    let Some(last) = data.last_chunk::<32>().filter(|_| data.len() <= 0xffff) else {
        return Sum::of(data);
    };
    let widen = |words| {
        let low = _mm256_and_si256(words, _mm256_set1_epi32(0xffff));
        _mm256_add_epi32(low, _mm256_srli_epi32::<16>(words))
    };
    let (blocks, tail) = data.as_chunks::<32>();

    // The tail is read as the last 32 octets, masked. At an odd length its words lie across lanes.
    let mask = KEEP_LAST[tail.len()..]
        .first_chunk()
        .expect("a tail is under 32 octets");
    let tail_words = _mm256_and_si256(load32(last), load32(mask));
    let skew = (tail.len() as i32 & 1) * 8;
    let mut lanes = widen(_mm256_or_si256(
        _mm256_sll_epi16(tail_words, _mm_cvtsi32_si128(skew)),
        _mm256_srl_epi16(tail_words, _mm_cvtsi32_si128(16 - skew)),
    ));
    for block in blocks {
        lanes = _mm256_add_epi32(lanes, widen(load32(block)));
    }
    let four = _mm_add_epi32(
        _mm256_castsi256_si128(lanes),
        _mm256_extracti128_si256::<1>(lanes),
    );
    let two = _mm_cvtsi128_si64(_mm_add_epi32(four, _mm_unpackhi_epi64(four, four))) as u64;
    Sum((two >> 32) + (two & 0xffff_ffff))
}

/// The payload polynomial times x^54, less its top term: a 64-bit CRC whose top ten bits are ours.
const WIDE_POLYNOMIAL: u64 = (PAYLOAD_POLYNOMIAL as u64) << 54;

/// Quotient (its low 64 bits) and remainder of x^`power` by the wide polynomial.
const fn divide_power(power: u32) -> (i64, i64) {
    let (mut quotient, mut remainder) = (0_u64, 1_u64);
    let mut step = 0;
    while step < power {
        let carry = remainder >> 63;
        quotient = quotient << 1 | carry;
        remainder = (remainder << 1) ^ (carry * WIDE_POLYNOMIAL);
        step += 1;
    }
    (quotient as i64, remainder as i64)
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

#[target_feature(enable = "avx2,pclmulqdq")]
pub(super) fn payload_crc(data: &[u8]) -> u16 {
    const X128: (i64, i64) = divide_power(128);
    const X192: (i64, i64) = divide_power(192);

    let Some(first) = data.first_chunk::<16>() else {
        return crc::payload(data);
    };
    let reverse = |n: usize| {
        load16(
            REVERSE_FIRST[16 - n..]
                .first_chunk()
                .expect("n is at most 16"),
        )
    };
    // Leading zeros do not change this CRC, so the odd octets go first and the rest is whole blocks.
    let head_len = (data.len() - 1) % 16 + 1;
    let powers = _mm_set_epi64x(X192.1, X128.1);
    let mut folded = _mm_shuffle_epi8(load16(first), reverse(head_len));
    for block in data[head_len..].as_chunks::<16>().0 {
        let high = _mm_clmulepi64_si128::<0x11>(folded, powers);
        let low = _mm_clmulepi64_si128::<0x00>(folded, powers);
        let next = _mm_shuffle_epi8(load16(block), reverse(16));
        folded = _mm_xor_si128(_mm_xor_si128(high, next), low);
    }

    // Multiply by x^64, then take the remainder by Barrett's method.
    let high = _mm_clmulepi64_si128::<0x01>(folded, powers);
    let product = _mm_xor_si128(high, _mm_slli_si128::<8>(folded));
    let barrett = _mm_set_epi64x(WIDE_POLYNOMIAL as i64, X128.0);
    let quotient = _mm_xor_si128(product, _mm_clmulepi64_si128::<0x01>(product, barrett));
    let remainder = _mm_xor_si128(product, _mm_clmulepi64_si128::<0x11>(quotient, barrett));
    (_mm_cvtsi128_si64(remainder) as u64 >> 54) as u16
}
