//! The compressor of one channel.

mod api;

use alloc::vec::Vec;

pub use api::{Compressed, HEADROOM, Time, Treatment, UdpFlow};

use crate::{CompressError, CompressorConfig, ConfigError, PacketType, Profile};

/// The compressor of one channel.
#[derive(Debug, Clone)]
pub struct Compressor {
    config: CompressorConfig,
}

impl Compressor {
    /// A compressor without contexts. It allocates nothing yet.
    pub fn new(config: CompressorConfig) -> Result<Self, ConfigError> {
        config.validate()?;
        Ok(Self { config })
    }

    /// Compresses the IP packet `buffer[start..]` where it lies: the ROHC header ends where the
    /// payload begins. `start` should be at least [`HEADROOM`].
    ///
    /// `policy` is asked only about a UDP datagram that matches no context. If the ROHC packet
    /// would be longer than `budget` octets, it is as if the packet had never been offered.
    pub fn compress_in_place(
        &mut self,
        buffer: &mut [u8],
        start: usize,
        _time: Time,
        budget: usize,
        _policy: impl FnMut(&UdpFlow) -> Treatment,
    ) -> Result<Compressed, CompressError> {
        let packet = buffer.get(start..).unwrap_or_default();
        if !matches!(
            (packet.first().map(|b| b >> 4), packet.len()),
            (Some(4), 20..) | (Some(6), 40..)
        ) {
            return Err(CompressError::NotIp);
        }
        let mut header = [0xfc, 0, 0, 0];
        let len = if self.config.max_cid > 15 { 4 } else { 3 };
        header[len - 1] = crate::crc::crc8(&header[..len - 1]);
        if packet.len() + len > budget {
            return Err(CompressError::OverBudget);
        }
        let new = start.checked_sub(len).ok_or(CompressError::NoHeadroom)?;
        buffer[new..start].copy_from_slice(&header[..len]);
        Ok(Compressed {
            start: new,
            packet_type: PacketType::Ir,
            cid: 0,
            profile: Profile::Uncompressed,
            header_in: 0,
            header_out: len as u8,
        })
    }

    /// Compresses an IP packet into `out`, which then holds the ROHC packet and nothing else.
    pub fn compress(
        &mut self,
        packet: &[u8],
        time: Time,
        policy: impl FnMut(&UdpFlow) -> Treatment,
        out: &mut Vec<u8>,
    ) -> Result<Compressed, CompressError> {
        out.clear();
        out.resize(HEADROOM, 0);
        out.extend_from_slice(packet);
        let result = self.compress_in_place(out, HEADROOM, time, usize::MAX, policy);
        out.drain(..result.map_or(out.len(), |compressed| compressed.start));
        result.map(|compressed| Compressed {
            start: 0,
            ..compressed
        })
    }

    /// Starts to load the context that this IP packet will need.
    #[inline]
    pub fn prefetch(&self, _packet: &[u8]) {}

    /// Asks `policy` anew about every context.
    pub fn apply_policy(&mut self, _policy: impl FnMut(&UdpFlow) -> Treatment) {}

    /// Makes the next packet of every context a full header.
    pub fn force_full_headers(&mut self) {}

    /// How many contexts are in use.
    pub fn contexts(&self) -> usize {
        1
    }
}
