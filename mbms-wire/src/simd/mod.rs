//! The choice between vector and portable code, made once at run time.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod x86;

use crate::checksum::Sum;
use crate::crc;

/// Which implementation computes checksums and CRCs. All give the same results.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Simd {
    /// Set only after the CPU has been seen to have AVX2, BMI2 and PCLMULQDQ.
    vector: bool,
}

impl Simd {
    /// Code that runs on any CPU.
    pub const PORTABLE: Self = Self { vector: false };

    /// The fastest code for this CPU.
    pub fn detect() -> Self {
        #[cfg(target_arch = "x86_64")]
        return Self {
            vector: x86::is_supported(),
        };
        #[cfg(not(target_arch = "x86_64"))]
        Self::PORTABLE
    }

    /// Whether vector code is in use.
    pub fn is_vector(self) -> bool {
        self.vector
    }

    /// Runs `work` compiled for this CPU, so that the vector code can be inlined in its loops.
    /// Mark the closure `#[inline(always)]`.
    #[inline(always)]
    pub fn run<T>(self, work: impl FnOnce(Self) -> T) -> T {
        #[cfg(target_arch = "x86_64")]
        if self.vector {
            // SAFETY: `vector` says that the CPU has the features.
            return unsafe {
                x86::with_features(
                    #[inline(always)]
                    || work(Self { vector: true }),
                )
            };
        }
        work(Self::PORTABLE)
    }

    /// Asks the CPU to start loading the cache line at `address`, which need not be valid.
    #[inline]
    pub fn prefetch<T>(address: *const T) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE is part of x86-64, and a prefetch neither faults nor reads into the program.
        unsafe {
            use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(address.cast());
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = address;
    }

    /// The sum of the last `len` octets of `buffer`. The vector code wants 32 more before them.
    #[inline(always)]
    pub fn sum(self, buffer: &[u8], len: usize) -> Sum {
        // Its 32-bit lanes hold the sum of a whole IP packet, and no more.
        #[cfg(target_arch = "x86_64")]
        if self.vector && len <= 0xffff && len + 32 <= buffer.len() {
            // SAFETY: `vector` says that the CPU has the features.
            return unsafe { x86::sum(buffer, len) };
        }
        Sum::of_last(buffer, len)
    }

    /// The CRC of a SYNC header that is this octet and these big-endian words.
    #[inline(always)]
    pub(crate) fn header_crc<const N: usize>(self, first: u8, words: [u64; N]) -> u16 {
        #[cfg(target_arch = "x86_64")]
        if self.vector {
            // SAFETY: `vector` says that the CPU has the features.
            return crc::header(first, [0; N]) ^ unsafe { x86::header_crc(words) };
        }
        crc::header(first, words)
    }

    /// The CRC of a SYNC payload, and its sum.
    #[inline(always)]
    pub(crate) fn payload_crc_and_sum(self, data: &[u8]) -> (u16, Sum) {
        #[cfg(target_arch = "x86_64")]
        if self.vector && (16..=0xffff).contains(&data.len()) {
            // SAFETY: `vector` says that the CPU has the features.
            return unsafe { x86::payload_crc_and_sum(data) };
        }
        (crc::payload(data), Sum::of_last(data, data.len()))
    }

    #[inline]
    pub(crate) fn payload_crc(self, data: &[u8]) -> u16 {
        self.payload_crc_and_sum(data).0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vector_code_equals_portable_code() {
        let mut rng = fastrand::Rng::with_seed(10);
        let random: Vec<u8> = (0..70_000).map(|_| rng.u8(..)).collect();
        let (vector, portable) = (Simd::detect(), Simd::PORTABLE);
        for source in [random, vec![0xff; 70_000], vec![0; 70_000]] {
            for len in (0..1700).chain([65_535, 65_536, 69_000]) {
                let buffer = &source[rng.usize(..64)..][..rng.usize(28..64) + len];
                let data = &buffer[buffer.len() - len..];
                let (first, words) = (rng.u8(..), [rng.u64(..), rng.u64(..)]);
                let crcs = |simd: Simd| {
                    (
                        simd.header_crc(first, [words[0]]),
                        simd.header_crc(first, words),
                    )
                };
                assert_eq!(crcs(vector), crcs(portable));
                assert_eq!(
                    vector.payload_crc_and_sum(data).1.fold(),
                    Sum::of(data).fold()
                );
                assert_eq!(
                    vector.sum(buffer, len).fold(),
                    portable.sum(buffer, len).fold(),
                    "length {len}"
                );
                assert_eq!(
                    vector.payload_crc(data),
                    portable.payload_crc(data),
                    "length {len}"
                );
            }
        }
    }
}
