//! The fast path: RTP over IPv4 whose header is just what the last one foretold.

use super::{Settings, refresh::Refresh, simd};
use crate::{
    Compressed, PacketType, Profile, Time, Version,
    control::{Control, IpId},
    crc::{self, Width},
    framing::ADD_CID,
    header::{Fields, array, be16, be32, ipv4_checksum_is_canonical},
};

/// IPv4, UDP and RTP without CSRCs.
pub(super) const HEADER_LEN: usize = 40;
pub(super) type Header = [u8; HEADER_LEN];

const IP_LEN: usize = 2;
const IP_ID: usize = 4;
const IP_CHECKSUM: usize = 10;
const UDP_LEN: usize = 24;
const UDP_CHECKSUM: usize = 26;
const MARKER: usize = 29;
const SN: usize = 30;
const TIMESTAMP: usize = 32;

/// Which fields each packet carries whole, and so need not be as foretold.
const SENDS_IP_ID: u8 = 1;
const SENDS_CHECKSUM: u8 = 2;

static MASKS: [Header; 4] = [mask(0), mask(1), mask(2), mask(3)];

const fn mask(sends: u8) -> Header {
    let mut mask = [0xff; HEADER_LEN];
    let mut at = 0;
    while at < HEADER_LEN {
        let foretold = match at & !1 {
            IP_LEN | IP_CHECKSUM | UDP_LEN => false,
            IP_ID => sends & SENDS_IP_ID == 0,
            UDP_CHECKSUM => sends & SENDS_CHECKSUM == 0,
            _ => true,
        };
        if !foretold {
            mask[at] = 0;
        }
        at += 1;
    }
    mask
}

/// The one cache line of a context that steady voice touches. While it is armed, the rest of the
/// context falls behind, and catches up from here.
#[derive(Debug, Clone)]
#[repr(C, align(64))]
pub(super) struct Steady {
    expected: Header,
    /// The tick before the next full header is due.
    until: u64,
    /// When the last packet arrived; kept up to date on both paths.
    pub(super) seen: u64,
    stride: u32,
    ip_id: IpId,
    sends: u8,
    /// `until` is less than 2 to this power ahead, unless it has passed or the clock went back.
    horizon: u8,
    pub(super) armed: bool,
}

const _: () = assert!(size_of::<Steady>() == 64);

impl Steady {
    pub(super) const IDLE: Self = Self {
        expected: [0; HEADER_LEN],
        until: 0,
        seen: 0,
        stride: 0,
        ip_id: IpId::Random,
        sends: 0,
        horizon: 0,
        armed: false,
    };

    /// Foretells the header after this one, whose whole window is in step.
    pub(super) fn arm(&mut self, header: &Header, control: &Control, refresh: &Refresh, gap: u64) {
        let (due, allowance) = refresh.next(gap);
        self.until = due.wrapping_sub(1);
        self.horizon = (u64::BITS - allowance.leading_zeros()) as u8;
        self.stride = control.stride;
        self.ip_id = control.ip_id;
        self.sends = u8::from(control.ip_id == IpId::Random) * SENDS_IP_ID
            + u8::from(control.checksum_used) * SENDS_CHECKSUM;
        self.armed = true;
        self.expected = *header;
        self.expected[MARKER] = header[MARKER] & 0x7f;
        self.foretell(header);
    }

    #[inline(always)]
    fn foretell(&mut self, last: &Header) {
        let ip_id = self.ip_id.advanced(be16(last, IP_ID), 1);
        let sn = be16(last, SN).wrapping_add(1);
        let timestamp = be32(last, TIMESTAMP).wrapping_add(self.stride);
        self.expected[IP_ID..][..2].copy_from_slice(&ip_id.to_be_bytes());
        self.expected[SN..][..2].copy_from_slice(&sn.to_be_bytes());
        self.expected[TIMESTAMP..][..4].copy_from_slice(&timestamp.to_be_bytes());
    }

    /// `fields` as they are foretold for the next packet.
    pub(super) fn foretold(&self, fields: &Fields) -> Fields {
        Fields {
            ip_id: be16(&self.expected, IP_ID),
            sn: be16(&self.expected, SN),
            timestamp: be32(&self.expected, TIMESTAMP),
            ..*fields
        }
    }

    /// Whether a packet of `len` octets with this header can go as UO-0 or pt_0_crc3.
    #[inline(always)]
    pub(super) fn admits(
        &self,
        header: &Header,
        len: usize,
        time: Time,
        settings: Settings,
    ) -> bool {
        let tick = if settings.by_msp {
            time.msp
        } else {
            time.nanos
        };
        let mask = &MASKS[usize::from(self.sends & 3)];
        self.armed
            && self.until.wrapping_sub(tick) >> self.horizon == 0
            && simd::agree(header, &self.expected, mask, settings.vector)
            && usize::from(be16(header, IP_LEN)) == len
            && usize::from(be16(header, UDP_LEN)) + 20 == len
            && ipv4_checksum_is_canonical(header)
            && (self.sends & SENDS_CHECKSUM == 0 || array(header, UDP_CHECKSUM) != [0; 2])
            // Neither counter has just wrapped.
&& array(header, SN) != [0; 2]
            && be32(header, TIMESTAMP) >= self.stride
    }

    /// Compresses an admitted header that lies at `start`, if it takes no more than `room` octets.
    #[inline(always)]
    pub(super) fn compress(
        &mut self,
        header: &mut Header,
        (start, room): (usize, usize),
        cid: u16,
        time: Time,
        settings: Settings,
    ) -> Option<Compressed> {
        let (profile, packet_type, crc) = match settings.version {
            Version::V1 => (
                Profile::Rtp,
                PacketType::Uo0,
                crc::of_shape(Version::V1, Width::Three, header, 20),
            ),
            Version::V2 => (
                Profile::RtpV2,
                PacketType::Pt0Crc3,
                crc::of_shape(Version::V2, Width::Three, header, 20),
            ),
        };
        let (first, id) = (
            u64::from((header[SN + 1] & 0x0f) << 3 | crc),
            u64::from(cid),
        );
        // Only the last `len` octets of the word count.
        let (mut word, mut len) = match (settings.large_cids, cid) {
            (false, _) => (
                (u64::from(ADD_CID) | id) << 8 | first,
                1 + usize::from(cid != 0),
            ),
            (true, ..0x80) => (first << 8 | id, 2),
            (true, _) => (first << 16 | 0x8000 | id, 3),
        };
        if self.sends != 0 {
            for (sent, at) in [(SENDS_IP_ID, IP_ID), (SENDS_CHECKSUM, UDP_CHECKSUM)] {
                if self.sends & sent != 0 {
                    (word, len) = (word << 16 | u64::from(be16(header, at)), len + 2);
                }
            }
        }
        if len > room {
            return None;
        }
        self.foretell(header);
        self.seen = time.nanos;
        header[HEADER_LEN - 8..].copy_from_slice(&word.to_be_bytes());
        Some(Compressed {
            start: start + HEADER_LEN - len,
            packet_type,
            cid,
            profile,
            header_in: HEADER_LEN as u8,
            header_out: len as u8,
        })
    }
}
