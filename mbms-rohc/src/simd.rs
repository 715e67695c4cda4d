//! The vector paths, each beside the portable version that it must equal.
//!
//! SSE2 is part of every x86-64, so nothing needs detecting. Other targets take the portable path.

#![allow(unsafe_code)]

/// The place of the first `tag` among `tags`; 16 or more if it is not there.
#[inline(always)]
pub(crate) fn find(tags: &[u16; 16], tag: u16, vector: bool) -> usize {
    if vector {
        #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
        // SAFETY: SSE2 is enabled for the whole build.
        return unsafe { sse2::find(tags, tag) };
    }
    // Four at a time: the lowest lane that is zero borrows, and none below it does.
    const LANES: u64 = 0x0001_0001_0001_0001;
    for (index, four) in tags.as_chunks::<4>().0.iter().enumerate() {
        let word = four
            .iter()
            .rfold(0, |word, tag| word << 16 | u64::from(*tag));
        let difference = word ^ (LANES * u64::from(tag));
        let zero = difference.wrapping_sub(LANES) & !difference & (LANES << 15);
        if zero != 0 {
            return 4 * index + zero.trailing_zeros() as usize / 16;
        }
    }
    tags.len()
}

/// Whether two headers agree in every bit of `mask`.
#[inline(always)]
pub(crate) fn agree(a: &[u8; 40], b: &[u8; 40], mask: &[u8; 40], vector: bool) -> bool {
    if vector {
        #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
        // SAFETY: SSE2 is enabled for the whole build.
        return unsafe { sse2::agree(a, b, mask) };
    }
    let word = |octets: &[u8; 40], i: usize| u64::from_ne_bytes(octets.as_chunks().0[i]);
    (0..5).fold(0, |any, i| any | (word(a, i) ^ word(b, i)) & word(mask, i)) == 0
}

/// Asks the processor to start loading the cache line of `target`.
#[inline(always)]
pub(crate) fn prefetch<T>(target: &T) {
    let _address: *const T = target;
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
    // SAFETY: SSE is enabled for the whole build, and a prefetch has no visible effect.
    unsafe {
        use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(_address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch has no visible effect.
    unsafe {
        core::arch::asm!("prfm pldl1keep, [{}]", in(reg) _address, options(nostack, readonly, preserves_flags));
    }
}

#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
mod sse2 {
    use core::arch::x86_64::{
        __m128i, _mm_and_si128, _mm_cmpeq_epi8, _mm_cmpeq_epi16, _mm_loadu_si128,
        _mm_movemask_epi8, _mm_or_si128, _mm_packs_epi16, _mm_set1_epi16, _mm_setzero_si128,
        _mm_xor_si128,
    };

    #[inline(always)]
    fn load<T>(items: &[T]) -> __m128i {
        assert!(size_of_val(items) >= 16);
        // SAFETY: 16 octets are there, of integers in both uses, and this load needs no alignment.
        unsafe { _mm_loadu_si128(items.as_ptr().cast()) }
    }

    #[inline]
    #[target_feature(enable = "sse2")]
    pub(super) fn find(tags: &[u16; 16], tag: u16) -> usize {
        let wanted = _mm_set1_epi16(tag as i16);
        let low = _mm_cmpeq_epi16(load(tags), wanted);
        let high = _mm_cmpeq_epi16(load(&tags[8..]), wanted);
        _mm_movemask_epi8(_mm_packs_epi16(low, high)).trailing_zeros() as usize
    }

    #[inline]
    #[target_feature(enable = "sse2")]
    pub(super) fn agree(a: &[u8; 40], b: &[u8; 40], mask: &[u8; 40]) -> bool {
        let differ = |at| {
            _mm_and_si128(
                _mm_xor_si128(load(&a[at..]), load(&b[at..])),
                load(&mask[at..]),
            )
        };
        let any = _mm_or_si128(_mm_or_si128(differ(0), differ(16)), differ(24));
        _mm_movemask_epi8(_mm_cmpeq_epi8(any, _mm_setzero_si128())) == 0xffff
    }
}

#[cfg(test)]
mod tests {
    use core::array::from_fn;

    use super::*;

    #[test]
    fn both_paths_find_the_first_tag() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut tag = || [0, 1, 0x7fff, 0x8000, 0xffff, rng.u16(..)][rng.usize(..6)] ^ rng.u16(..4);
        for _ in 0..20_000 {
            let (tags, wanted) = (from_fn(|_| tag()), tag());
            let expected = tags.iter().position(|tag| *tag == wanted).unwrap_or(16);
            for vector in [false, true] {
                assert_eq!(find(&tags, wanted, vector).min(16), expected);
            }
        }
    }

    #[test]
    fn both_paths_see_every_bit_of_the_mask_and_no_other() {
        let mut rng = fastrand::Rng::with_seed(4);
        for bit in (0..320).cycle().take(6400) {
            let (a, mask): ([u8; 40], [u8; 40]) =
                (from_fn(|_| rng.u8(..)), from_fn(|_| rng.u8(..)));
            let mut b = a;
            b[bit / 8] ^= 1 << (bit % 8);
            for vector in [false, true] {
                assert_eq!(
                    agree(&a, &b, &mask, vector),
                    mask[bit / 8] >> (bit % 8) & 1 == 0
                );
            }
        }
    }
}
