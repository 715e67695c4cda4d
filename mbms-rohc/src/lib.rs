#![doc = include_str!("../README.md")]
#![no_std]

extern crate alloc;

mod compress;
mod config;
mod control;
mod crc;
mod csrc;
mod decompress;
mod error;
mod framing;
mod header;
mod layout;
mod lsb;
mod octets;
mod outgoing;
mod profile;
mod simd;
mod state;
mod v1;
mod v2;

pub use compress::{Compressed, Compressor, HEADROOM, Reason, Time, Treatment, UdpFlow};
pub use config::{CompressorConfig, DecompressorConfig, MAX_CID};
pub use decompress::{Decompressor, Restored};
pub use error::{CompressError, ConfigError, DecompressError};
pub use profile::{PacketType, Profile, Version};
