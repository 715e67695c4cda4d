//! The names of profiles and packet formats.

use core::fmt;

/// A family of profiles. A channel uses one, because the wire carries only the low octet of a
/// profile's identifier (RFC 5795 5.1.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Version {
    /// RFC 3095 as corrected by RFC 4815.
    V1,
    /// RFC 5225.
    V2,
}

/// A ROHC profile. It is displayed as its identifier, such as `0x0101`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Profile {
    /// 0x0000: any IP packet, as it is.
    Uncompressed,
    /// 0x0001: RTP/UDP/IP, RFC 3095.
    Rtp,
    /// 0x0002: UDP/IP, RFC 3095.
    Udp,
    /// 0x0101: RTP/UDP/IP, RFC 5225.
    RtpV2,
    /// 0x0102: UDP/IP, RFC 5225.
    UdpV2,
}

impl Profile {
    /// The identifier that IANA assigned.
    pub const fn id(self) -> u16 {
        match self {
            Self::Uncompressed => 0x0000,
            Self::Rtp => 0x0001,
            Self::Udp => 0x0002,
            Self::RtpV2 => 0x0101,
            Self::UdpV2 => 0x0102,
        }
    }

    /// The profile with this identifier, if it is one of the five.
    pub const fn from_id(id: u16) -> Option<Self> {
        Some(match id {
            0x0000 => Self::Uncompressed,
            0x0001 => Self::Rtp,
            0x0002 => Self::Udp,
            0x0101 => Self::RtpV2,
            0x0102 => Self::UdpV2,
            _ => return None,
        })
    }

    /// The family; none for 0x0000, which belongs to both.
    pub const fn version(self) -> Option<Version> {
        match self {
            Self::Uncompressed => None,
            Self::Rtp | Self::Udp => Some(Version::V1),
            Self::RtpV2 | Self::UdpV2 => Some(Version::V2),
        }
    }

    /// The RTP profile of a family.
    pub const fn rtp(version: Version) -> Self {
        match version {
            Version::V1 => Self::Rtp,
            Version::V2 => Self::RtpV2,
        }
    }

    /// The UDP profile of a family.
    pub const fn udp(version: Version) -> Self {
        match version {
            Version::V1 => Self::Udp,
            Version::V2 => Self::UdpV2,
        }
    }

    /// Whether the profile compresses an RTP header.
    pub const fn is_rtp(self) -> bool {
        matches!(self, Self::Rtp | Self::RtpV2)
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#06x}", self.id())
    }
}

/// The format of a ROHC header. Extensions are counted with their base header.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "each is the RFCs' name, which `name` spells out"
)]
pub enum PacketType {
    /// The full header, from which a listener can start.
    Ir,
    /// Profile 0x0000's packet without an IR header.
    Normal,
    IrDyn,
    Uo0,
    Uo1,
    Uo1Id,
    Uo1Ts,
    Uor2,
    Uor2Id,
    Uor2Ts,
    CoRepair,
    CoCommon,
    Pt0Crc3,
    Pt0Crc7,
    Pt1Rnd,
    Pt1SeqId,
    Pt1SeqTs,
    Pt2Rnd,
    Pt2SeqId,
    Pt2SeqTs,
    Pt2SeqBoth,
}

impl PacketType {
    /// The family's one-octet format.
    pub(crate) const fn steady(version: Version) -> Self {
        match version {
            Version::V1 => Self::Uo0,
            Version::V2 => Self::Pt0Crc3,
        }
    }

    /// The name as the RFCs write it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Ir => "IR",
            Self::Normal => "Normal",
            Self::IrDyn => "IR-DYN",
            Self::Uo0 => "UO-0",
            Self::Uo1 => "UO-1",
            Self::Uo1Id => "UO-1-ID",
            Self::Uo1Ts => "UO-1-TS",
            Self::Uor2 => "UOR-2",
            Self::Uor2Id => "UOR-2-ID",
            Self::Uor2Ts => "UOR-2-TS",
            Self::CoRepair => "co_repair",
            Self::CoCommon => "co_common",
            Self::Pt0Crc3 => "pt_0_crc3",
            Self::Pt0Crc7 => "pt_0_crc7",
            Self::Pt1Rnd => "pt_1_rnd",
            Self::Pt1SeqId => "pt_1_seq_id",
            Self::Pt1SeqTs => "pt_1_seq_ts",
            Self::Pt2Rnd => "pt_2_rnd",
            Self::Pt2SeqId => "pt_2_seq_id",
            Self::Pt2SeqTs => "pt_2_seq_ts",
            Self::Pt2SeqBoth => "pt_2_seq_both",
        }
    }
}

impl fmt::Display for PacketType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
