//! The choice between vector and portable code, made once at run time.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod x86;

use crate::checksum::Sum;
use crate::crc;

/// Which implementation computes checksums and CRCs. All give the same results.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Simd {
    /// Set only after the CPU has been seen to have AVX2 and PCLMULQDQ.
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

    #[inline]
    pub(crate) fn sum(self, data: &[u8]) -> Sum {
        #[cfg(target_arch = "x86_64")]
        if self.vector {
            // SAFETY: `vector` says that the CPU has the features.
            return unsafe { x86::sum(data) };
        }
        Sum::of(data)
    }

    #[inline]
    pub(crate) fn payload_crc(self, data: &[u8]) -> u16 {
        #[cfg(target_arch = "x86_64")]
        if self.vector {
            // SAFETY: `vector` says that the CPU has the features.
            return unsafe { x86::payload_crc(data) };
        }
        crc::payload(data)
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
                let data = &source[rng.usize(..64)..][..len];
                assert_eq!(
                    vector.sum(data).fold(),
                    portable.sum(data).fold(),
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
