//! Robust Header Compression (ROHC) for one-way links.

#![no_std]

extern crate alloc;

mod compress;
#[allow(dead_code)]
mod config;
mod crc;
mod decompress;
mod error;
mod profile;

pub use compress::{Compressed, Compressor, HEADROOM, Time, Treatment, UdpFlow};
pub use config::{CompressorConfig, DecompressorConfig, MAX_CID};
pub use decompress::{Decompressor, Restored};
pub use error::{CompressError, ConfigError, DecompressError};
pub use profile::{PacketType, Profile, Version};
