//! Why a setting or a packet was refused.

use core::{error::Error, fmt};

/// A setting is out of range.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConfigError {
    /// `max_cid` is above 16383.
    MaxCid,
    /// `msp` is zero.
    Msp,
    /// `repetitions` is not 1 to 14.
    Repetitions,
    /// `window` is not 1 to 14.
    Window,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::MaxCid => "MAX_CID must be at most 16383",
            Self::Msp => "the MSP must be longer than zero",
            Self::Repetitions => "repetitions must be 1 to 14",
            Self::Window => "the window must be 1 to 14 packets",
        })
    }
}

impl Error for ConfigError {}

/// Why a packet was not compressed. Neither the buffer nor the compressor has changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CompressError {
    /// The bytes do not begin with a whole IPv4 or IPv6 base header.
    NotIp,
    /// The ROHC packet would be longer than the budget.
    OverBudget,
    /// The header grows, and fewer than [`HEADROOM`](crate::HEADROOM) octets precede it.
    NoHeadroom,
}

impl fmt::Display for CompressError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotIp => "not an IPv4 or IPv6 packet",
            Self::OverBudget => "the compressed packet is longer than the budget",
            Self::NoHeadroom => "no room in the buffer before the packet",
        })
    }
}

impl Error for CompressError {}

/// Why a ROHC packet gave no IP packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum DecompressError {
    /// The packet ends inside its header, or is empty.
    Truncated,
    /// A field has a value that the RFCs forbid.
    Malformed,
    /// Segments, another profile, tunnels or IP extension headers.
    Unsupported,
    /// The CID is above MAX_CID.
    CidOutOfRange,
    /// No full header has arrived for the CID, as is normal just after joining.
    NoContext,
    /// The context is damaged, and this format is too weak to repair it.
    ContextDamaged,
    /// The CRC does not match.
    Crc,
    /// The packet was held after a gap, and later packets did not bear it out.
    Unconfirmed,
    /// The packet is valid but carries only feedback, or an IR that only sets up a context.
    NoPayload,
}

impl DecompressError {
    /// A stable name in snake case, for counters.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Truncated => "truncated",
            Self::Malformed => "malformed",
            Self::Unsupported => "unsupported",
            Self::CidOutOfRange => "cid_out_of_range",
            Self::NoContext => "no_context",
            Self::ContextDamaged => "context_damaged",
            Self::Crc => "crc",
            Self::Unconfirmed => "unconfirmed",
            Self::NoPayload => "no_payload",
        }
    }
}

impl fmt::Display for DecompressError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Truncated => "the packet ends inside its header",
            Self::Malformed => "the header is malformed",
            Self::Unsupported => "the packet uses an unsupported profile or feature",
            Self::CidOutOfRange => "the CID is above MAX_CID",
            Self::NoContext => "no full header has arrived for this CID",
            Self::ContextDamaged => "the context is damaged and awaits repair",
            Self::Crc => "the CRC does not match",
            Self::Unconfirmed => "later packets did not confirm the header",
            Self::NoPayload => "the packet carries no IP packet",
        })
    }
}

impl Error for DecompressError {}
