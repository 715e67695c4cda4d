//! What a caller tells the compressor about a packet, and what it is told.

use core::{net::SocketAddr, time::Duration};

use crate::{PacketType, Profile, Reason};

/// The octets that must precede a packet compressed in place, since a full header can be longer
/// than the header that it stands for. Their contents are not kept.
pub const HEADROOM: usize = 32;

/// When a packet arrives, and when it will be sent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Time {
    /// Its arrival in nanoseconds, on any monotonic clock.
    pub nanos: u64,
    /// The number of the MSP that it will be sent in, counted from any start without wrapping.
    /// Ignored on a channel without an MSP.
    pub msp: u64,
}

impl Time {
    /// An arrival on a channel without an MSP.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self { nanos, msp: 0 }
    }
}

/// A UDP flow that has no context, as a policy sees it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct UdpFlow {
    /// The sender.
    pub source: SocketAddr,
    /// The receiver.
    pub destination: SocketAddr,
    /// Whether the datagram at hand begins like RTP or RTCP, for policies that know no ports.
    pub looks_like_rtp: bool,
}

/// A policy's answer: how to compress a flow.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Treatment {
    /// The profile. One of the other family stands for its counterpart in the channel's family.
    pub profile: Profile,
    /// The longest time between full headers. The 0x0000 context is shared, and ignores this: it
    /// sends one in every MSP, or without an MSP every [`Self::DEFAULT_PERIOD`].
    pub full_header_period: Duration,
}

impl Treatment {
    /// The interval at which MCPTT repeats Map Group To Bearer (TS 24.380).
    pub const DEFAULT_PERIOD: Duration = Duration::from_millis(500);

    /// Profile 0x0000.
    pub const UNCOMPRESSED: Self = Self::new(Profile::Uncompressed, Self::DEFAULT_PERIOD);

    /// This profile, with a full header at least once in every period.
    pub const fn new(profile: Profile, full_header_period: Duration) -> Self {
        Self {
            profile,
            full_header_period,
        }
    }
}

/// What the compressor made of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Compressed {
    /// Where the ROHC packet starts in the buffer. It runs to the buffer's end.
    pub start: usize,
    /// The format of its header.
    pub packet_type: PacketType,
    /// Why it has that format.
    pub reason: Reason,
    /// Its context.
    pub cid: u16,
    /// The profile used, which is 0x0000 for whatever the flow's own cannot carry.
    pub profile: Profile,
    /// The octets of IP, UDP and RTP header replaced; 0 with profile 0x0000.
    pub header_in: u8,
    /// The octets of ROHC header that replace them, CID included.
    pub header_out: u8,
}
