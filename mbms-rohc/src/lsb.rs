//! Least-significant-bit encoding (RFC 3095 4.5.1), and each field's interpretation interval.

use crate::{Profile, Version};

/// The low bits of a field, as a header carries them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Bits {
    pub(crate) value: u32,
    pub(crate) count: u8,
}

impl Bits {
    pub(crate) const fn new(value: u32, count: u8) -> Self {
        Self {
            value: value & mask(count),
            count,
        }
    }

    /// These bits followed by less significant ones (RFC 3095 4.5.7).
    pub(crate) fn then(self, low: Self) -> Self {
        let value = (u64::from(self.value) << low.count) as u32 | low.value;
        Self::new(value, (self.count + low.count).min(32))
    }

    /// The one value in `reference - p ..` that ends in these bits.
    pub(crate) fn decode(self, reference: u32, p: i64) -> u32 {
        let lowest = reference.wrapping_sub(p as u32);
        lowest.wrapping_add(self.value.wrapping_sub(lowest) & mask(self.count))
    }
}

const fn mask(count: u8) -> u32 {
    ((1u64 << count) - 1) as u32
}

/// How far a value lies from the references that a decompressor may hold (RFC 3095 4.5.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Span {
    min: i32,
    max: i32,
}

impl Span {
    pub(crate) const EMPTY: Self = Self {
        min: i32::MAX,
        max: i32::MIN,
    };

    /// Only the whole field will do.
    pub(crate) const UNKNOWN: Self = Self {
        min: i32::MIN,
        max: i32::MAX,
    };

    pub(crate) const fn new(min: i32, max: i32) -> Self {
        Self { min, max }
    }

    pub(crate) fn include(&mut self, distance: i32) {
        self.min = self.min.min(distance);
        self.max = self.max.max(distance);
    }

    /// Whether `count` bits decode correctly from every reference. No bits mean no change.
    pub(crate) fn fits(self, count: u8, p: i64) -> bool {
        let p = if count == 0 { 0 } else { p };
        i64::from(self.min) >= -p && i64::from(self.max) < (1 << count) - p
    }
}

/// The offset that leaves three quarters of an interval ahead of the reference.
pub(crate) const fn quarter(count: u8) -> i64 {
    (1 << count) / 4 - 1
}

/// The offset p for the sequence number (RFC 3095 5.7 and 5.11; RFC 5225 `msn_lsb`).
pub(crate) const fn sn_offset(profile: Profile, reorder_ratio: u8, count: u8) -> i64 {
    match profile {
        Profile::Udp => -1,
        Profile::Rtp if count > 4 => (1 << (count - 5)) - 1,
        _ if reorder_ratio == 0 => 1,
        _ => (1 << count) * reorder_ratio as i64 / 4 - 1,
    }
}

/// The offset p for the IP-ID offset (RFC 3095 4.5.5; RFC 5225 `ip_id_lsb`).
pub(crate) const fn ip_id_offset(version: Version, count: u8) -> i64 {
    match version {
        Version::V1 => 0,
        Version::V2 => quarter(count),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decoding_and_fitting_agree_with_a_search_of_the_interval() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..5000 {
            let count = rng.u8(2..=9);
            let p = [-1, 0, 1, quarter(count)][rng.usize(..4)];
            let reference = rng.i32(-600..600) as u32;
            let distance = rng.i32(-600..600);
            let value = reference.wrapping_add_signed(distance);
            let found = (-p..(1 << count) - p)
                .map(|step| reference.wrapping_add(step as u32))
                .find(|candidate| candidate % (1 << count) == value % (1 << count));
            assert_eq!(Some(Bits::new(value, count).decode(reference, p)), found);
            let mut span = Span::EMPTY;
            span.include(distance);
            assert_eq!(span.fits(count, p), found == Some(value));
        }
    }
}
