//! Views and builders for the layers around a broadcast packet, and their checksums.
//!
//! Parsers take any bytes and never panic. Builders write every octet of their header, since
//! frames are reused; they panic only when the caller leaves less room than they document.

#![cfg_attr(not(test), no_std)]

mod checksum;
mod crc;
pub mod ethernet;
pub mod fragment;
pub mod gtpu;
mod simd;
pub mod sync;
mod template;
pub mod udp;
pub mod xdp;

pub use checksum::Sum;
pub use simd::Simd;
pub use template::{Envelope, Template};

/// The big-endian 16-bit field at `offset`, which the caller has checked to lie within `bytes`.
#[inline]
fn be16(bytes: &[u8], offset: usize) -> u16 {
    u16::from_be_bytes([bytes[offset], bytes[offset + 1]])
}
