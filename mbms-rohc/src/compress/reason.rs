//! Why a packet got its format, for traces.

use core::fmt;

/// Why the compressor chose a packet's format. Where several reasons hold, it gives the one listed
/// first. With profile 0x0000 it says why the packet was not compressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// No profile can restore this packet: it is not UDP, is a fragment, has IP options or
    /// extension headers, or has a wrong length or IP checksum.
    NotCompressible,
    /// The policy asks for profile 0x0000.
    Policy,
    /// It is RTCP, or something else than RTP, on an RTP flow.
    NotRtp,
    /// Every CID is in use.
    CidsExhausted,
    /// It is the first packet of a further SSRC on its flow.
    NewTalker,
    /// It is the first packet of a flow that has no context.
    FirstPacket,
    /// [`force_full_headers`](crate::Compressor::force_full_headers) was called.
    Forced,
    /// The full-header period is running out.
    RefreshDue,
    /// The smallest format is enough.
    Steady,
    /// A field that seldom changes did, or the timestamp's stride or the IP-ID's behaviour.
    FieldChange,
    /// The sequence number did not rise by one, or wrapped.
    SequenceJump,
    /// The timestamp did not rise by one stride, as in a silence, or wrapped.
    TimestampJump,
    /// A sequential IP-ID did not rise by one.
    IpIdJump,
    /// The RTP marker is set.
    Marker,
    /// It repeats an earlier packet's full header or change, in case that was lost.
    Repetition,
}

impl Reason {
    /// A stable name in snake case. `Display` gives a few words for people.
    pub const fn name(self) -> &'static str {
        self.words().0
    }

    const fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::NotCompressible => ("not_compressible", "not compressible"),
            Self::Policy => ("policy", "not listed for compression"),
            Self::NotRtp => ("not_rtp", "not RTP"),
            Self::CidsExhausted => ("cids_exhausted", "CIDs exhausted"),
            Self::NewTalker => ("new_talker", "new talker"),
            Self::FirstPacket => ("first_packet", "first packet"),
            Self::Forced => ("forced", "full header forced"),
            Self::RefreshDue => ("refresh_due", "refresh due"),
            Self::Steady => ("steady", "steady"),
            Self::FieldChange => ("field_change", "field change"),
            Self::SequenceJump => ("sequence_jump", "sequence jump"),
            Self::TimestampJump => ("timestamp_jump", "timestamp jump"),
            Self::IpIdJump => ("ip_id_jump", "IP-ID jump"),
            Self::Marker => ("marker", "marker"),
            Self::Repetition => ("repetition", "repetition"),
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.words().1)
    }
}
