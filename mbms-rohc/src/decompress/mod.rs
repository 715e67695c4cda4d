//! The decompressor of one channel.

use core::marker::PhantomData;

use crate::{ConfigError, DecompressError, DecompressorConfig, MAX_CID, PacketType, Profile};

/// An IP packet that the decompressor restored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored<'a> {
    /// The IP packet.
    pub packet: &'a [u8],
    /// The format that it came in.
    pub packet_type: PacketType,
    /// Its context.
    pub cid: u16,
    /// Its profile.
    pub profile: Profile,
    /// The octets of ROHC header that it came with, CID, padding and feedback included.
    pub header_in: usize,
    /// The octets of IP, UDP and RTP header restored; 0 with profile 0x0000.
    pub header_out: usize,
}

/// The decompressor of one channel. `T` is a tag of the caller's, kept with each packet.
#[derive(Debug, Clone)]
pub struct Decompressor<T = ()> {
    config: DecompressorConfig,
    tag: PhantomData<T>,
}

impl<T> Decompressor<T> {
    /// A decompressor without contexts.
    pub fn new(config: DecompressorConfig) -> Result<Self, ConfigError> {
        if config.max_cid > MAX_CID {
            return Err(ConfigError::MaxCid);
        }
        Ok(Self {
            config,
            tag: PhantomData,
        })
    }

    /// Takes a ROHC packet that arrived at `nanos`. Every packet is reported exactly once, with
    /// its tag: in this call, or in a later one if it is held.
    pub fn decompress(
        &mut self,
        packet: &[u8],
        _nanos: u64,
        tag: T,
        mut report: impl FnMut(T, Result<Restored<'_>, DecompressError>),
    ) {
        let len = if self.config.max_cid > 15 { 4 } else { 3 };
        let result = match packet.split_at_checked(len) {
            Some(([0xfc, ..], packet)) => Ok(Restored {
                packet,
                packet_type: PacketType::Ir,
                cid: 0,
                profile: Profile::Uncompressed,
                header_in: len,
                header_out: 0,
            }),
            _ => Err(DecompressError::Unsupported),
        };
        report(tag, result);
    }

    /// When [`expire`](Self::expire) next has something to do.
    pub fn deadline(&self) -> Option<u64> {
        None
    }

    /// Settles the packets that have been held for too long at `nanos`.
    pub fn expire(
        &mut self,
        _nanos: u64,
        _report: impl FnMut(T, Result<Restored<'_>, DecompressError>),
    ) {
    }

    /// Settles every held packet, as at the end of a capture.
    pub fn flush(&mut self, _report: impl FnMut(T, Result<Restored<'_>, DecompressError>)) {}

    /// How many packets have not been reported yet.
    pub fn held(&self) -> usize {
        0
    }
}
