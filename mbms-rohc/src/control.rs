//! The control fields, which say how the other fields are compressed.

use crate::header::{Fields, Flow};

/// How the IPv4 identification changes, numbered as in RFC 5225.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum IpId {
    Sequential = 0,
    Swapped = 1,
    /// Sent whole in every packet. Also IPv6's behaviour, though it has nothing to send.
    Random = 2,
    /// ROHCv2 only.
    Zero = 3,
    /// The SID flag of RFC 3843 3.3, which some compressors set in RFC 3095's profiles too.
    Constant = 4,
}

impl IpId {
    pub(crate) const fn from_bits(bits: u8) -> Self {
        match bits & 3 {
            0 => Self::Sequential,
            1 => Self::Swapped,
            2 => Self::Random,
            _ => Self::Zero,
        }
    }

    pub(crate) const fn is_sequential(self) -> bool {
        matches!(self, Self::Sequential | Self::Swapped)
    }

    /// The sender's counter behind a field, or the field for a counter.
    pub(crate) const fn ordered(self, ip_id: u16) -> u16 {
        match self {
            Self::Swapped => ip_id.swap_bytes(),
            _ => ip_id,
        }
    }

    /// The offset from the sequence number (RFC 3095 4.5.5).
    pub(crate) const fn offset(self, ip_id: u16, sn: u16) -> u16 {
        self.ordered(ip_id).wrapping_sub(sn)
    }

    /// The field `steps` packets on, as far as it can be foreseen.
    pub(crate) const fn advanced(self, ip_id: u16, steps: u16) -> u16 {
        let steps = if self.is_sequential() { steps } else { 0 };
        self.ordered(self.ordered(ip_id).wrapping_add(steps))
    }
}

/// RFC 5225's default; also a compressor's first guess in either family.
pub(crate) const DEFAULT_STRIDE: u32 = 160;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Control {
    pub(crate) stride: u32,
    /// Milliseconds for each stride in timer-based compression, which our compressor never uses.
    pub(crate) time_stride: u32,
    pub(crate) ip_id: IpId,
    pub(crate) reorder_ratio: u8,
    pub(crate) checksum_used: bool,
}

impl Control {
    pub(crate) const fn new(stride: u32, ip_id: IpId) -> Self {
        Self {
            stride,
            time_stride: 0,
            ip_id,
            reorder_ratio: 0,
            checksum_used: false,
        }
    }

    /// Whether every compressed header is followed by the whole IP-ID.
    pub(crate) fn sends_ip_id(&self, flow: &Flow) -> bool {
        self.ip_id == IpId::Random && !flow.ipv6
    }

    /// The fields `steps` packets on in a steady stream; before, if negative.
    #[inline(always)]
    pub(crate) fn advanced(&self, fields: &Fields, steps: i32) -> Fields {
        let ticks = self.stride.wrapping_mul(steps as u32);
        Fields {
            sn: fields.sn.wrapping_add(steps as u16),
            timestamp: fields.timestamp.wrapping_add(ticks),
            ip_id: self.ip_id.advanced(fields.ip_id, steps as u16),
            marker: false,
            ..*fields
        }
    }
}
