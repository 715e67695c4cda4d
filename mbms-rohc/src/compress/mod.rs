//! The compressor of one channel.

mod api;
mod context;
mod general;
mod index;
mod reason;
mod refresh;
mod shared;
mod steady;
mod table;
mod trend;
mod voice;
mod window;

use alloc::{boxed::Box, vec::Vec};
use core::num::NonZeroU8;

pub use api::{Compressed, HEADROOM, Time, Treatment, UdpFlow};
pub use reason::Reason;

use self::{general::Offer, shared::Shared, steady::HEADER_LEN, table::Table};
use crate::{
    CompressError, CompressorConfig, ConfigError, PacketType, Profile, Version, config::nanos,
    framing::uses_large_cids, simd,
};

/// The settings that packets need, in one word.
#[derive(Debug, Clone, Copy)]
struct Settings {
    version: Version,
    large_cids: bool,
    by_msp: bool,
    vector: bool,
    window: u8,
    repetitions: u8,
    max_cid: u16,
}

/// The compressor of one channel, in unidirectional mode.
///
/// Each RTP stream (flow and SSRC) and each UDP flow that the policy chooses gets a context of its
/// own. Everything else goes by profile 0x0000 on the highest CID. Memory is allocated only when
/// a context is added.
// Steady voice reads the first cache line of this and one line of its context.
#[derive(Debug, Clone)]
#[repr(C, align(64))]
pub struct Compressor {
    settings: Settings,
    table: Table,
    shared: Option<Box<Shared>>,
    /// The MSP in nanoseconds, or zero.
    msp: u64,
}

impl Compressor {
    /// A compressor without contexts. It allocates nothing yet.
    pub fn new(config: CompressorConfig) -> Result<Self, ConfigError> {
        config.validate()?;
        Ok(Self {
            settings: Settings {
                version: config.version,
                large_cids: uses_large_cids(config.max_cid),
                by_msp: config.msp.is_some(),
                vector: config.vector,
                window: config.window,
                repetitions: config.repetitions,
                max_cid: config.max_cid,
            },
            table: Table::default(),
            shared: None,
            msp: config.msp.map_or(0, nanos),
        })
    }

    /// Compresses the IP packet `buffer[start..]` where it lies: the ROHC header ends where the
    /// payload begins. `start` should be at least [`HEADROOM`]. The octets between the old start
    /// and the new are left undefined.
    ///
    /// `policy` is asked only about a UDP datagram that matches no context. If the ROHC packet
    /// would be longer than `budget` octets, it is as if the packet had never been offered.
    #[inline]
    pub fn compress_in_place(
        &mut self,
        buffer: &mut [u8],
        start: usize,
        time: Time,
        budget: usize,
        mut policy: impl FnMut(&UdpFlow) -> Treatment,
    ) -> Result<Compressed, CompressError> {
        let packet = buffer.get_mut(start..).unwrap_or_default();
        let version = self.settings.version;
        let steady = match (version, self.settings.vector) {
            (Version::V1, true) => self.compress_steady::<false, true>(packet, time, budget),
            (Version::V2, true) => self.compress_steady::<true, true>(packet, time, budget),
            (Version::V1, false) => self.compress_steady::<false, false>(packet, time, budget),
            (Version::V2, false) => self.compress_steady::<true, false>(packet, time, budget),
        };
        if let Some((cid, header_out)) = steady {
            return Ok(Compressed {
                start: start + HEADER_LEN - usize::from(header_out.get()),
                packet_type: PacketType::steady(version),
                reason: Reason::Steady,
                cid,
                profile: Profile::rtp(version),
                header_in: HEADER_LEN as u8,
                header_out: header_out.get(),
            });
        }
        let end = buffer.len();
        self.compress_other(
            buffer,
            &Offer {
                start,
                end,
                budget,
                time,
            },
            &mut policy,
        )
    }

    /// Returns the CID and the length of the header. Inlined in a caller's loop, this would run
    /// out of registers.
    #[inline(never)]
    fn compress_steady<const V2: bool, const VECTOR: bool>(
        &mut self,
        packet: &mut [u8],
        time: Time,
        budget: usize,
    ) -> Option<(u16, NonZeroU8)> {
        let version = if V2 { Version::V2 } else { Version::V1 };
        let cid = self.table.guess_voice(packet.first_chunk()?, VECTOR)?;
        let settings = Settings {
            version,
            vector: VECTOR,
            ..self.settings
        };
        let steady = self.table.steady.get_mut(cid)?;
        let written = steady.compress(packet, time, budget, cid as u16, settings)?;
        Some((cid as u16, written))
    }

    #[inline(never)]
    fn compress_other(
        &mut self,
        buffer: &mut [u8],
        offer: &Offer,
        policy: &mut dyn FnMut(&UdpFlow) -> Treatment,
    ) -> Result<Compressed, CompressError> {
        if let Some(header) = buffer.get(offer.start..).and_then(<[u8]>::first_chunk)
            && let Some(cid) = self.table.guess_voice(header, self.settings.vector)
            && let Some(steady) = self.table.steady.get_mut(cid)
            && steady.suits(
                steady.mode(),
                header,
                offer.end - offer.start,
                self.settings.version,
            )
            && let Some(compressed) =
                voice::compress(steady, buffer, offer, cid as u16, self.settings)
        {
            return Ok(compressed);
        }
        self.compress_general(buffer, offer, policy)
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

    /// Starts to load the context that this IP packet will need. Call it for each packet of a
    /// batch before compressing any. It reads the first 64 octets of `self`.
    #[inline(always)]
    pub fn prefetch(&self, packet: &[u8]) {
        let cid = packet
            .first_chunk()
            .and_then(|header| self.table.guess_voice(header, self.settings.vector));
        if let Some(steady) = cid.and_then(|cid| self.table.steady.get(cid)) {
            simd::prefetch(steady);
        }
    }

    /// Asks `policy` anew about every context. Those whose profile is unchanged go on, with the
    /// new period; the others are dropped, and their flows start again with their next packet.
    pub fn apply_policy(&mut self, mut policy: impl FnMut(&UdpFlow) -> Treatment) {
        for cid in (0..self.table.end()).rev() {
            let Some((context, _)) = self.table.get(cid) else {
                continue;
            };
            let (flow, looks_like_rtp) = (context.stream.flow, context.looks_like_rtp);
            let (profile, period) = self.ask(&mut policy, &flow, looks_like_rtp);
            match self.table.get(cid) {
                Some((context, steady)) if context.profile == profile => {
                    context.leave_fast_path(steady, self.settings);
                    steady.refresh.set_period(self.msp, period);
                }
                _ => self.table.remove(cid),
            }
        }
    }

    /// Makes every context start again with full headers, as often as a new context does.
    pub fn force_full_headers(&mut self) {
        for cid in 0..self.table.end() {
            if let Some((context, steady)) = self.table.get(cid) {
                context.leave_fast_path(steady, self.settings);
                (context.owed, context.forced) = (self.settings.repetitions, true);
            }
        }
        if let Some(shared) = &mut self.shared {
            shared.owed = self.settings.repetitions;
        }
    }

    /// How many contexts are in use, that of profile 0x0000 included.
    pub fn contexts(&self) -> usize {
        self.table.len() + usize::from(self.shared.is_some())
    }
}
