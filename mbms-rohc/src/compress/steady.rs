//! The one cache line of a context that voice over IPv4 touches, and its fastest path: a header
//! that is just what the last one foretold.

use core::num::NonZeroU8;

use super::{Settings, refresh::Refresh, trend::ip_id_behaviour};
use crate::{
    Time, Version,
    control::{Control, IpId},
    crc::{self, Width},
    framing::ADD_CID,
    header::{Fields, array, be16, be32, ipv4_checksum_is_canonical},
    octets::{flag, has},
    simd,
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

// The inferred fields are never compared, so their places in the prediction hold the rest.
const SILENCE: usize = IP_LEN;
const MODE: usize = IP_CHECKSUM;
const STREAK: usize = IP_CHECKSUM + 1;
const STRIDE: usize = UDP_LEN;

// The mode has the IP-ID behaviour in its lowest two bits.
const CHECKSUM_USED: u8 = 4;
const ARMED: u8 = 8;

/// By mode, the bits that must be as foretold.
static MASKS: [Header; 8] = {
    let mut masks = [[0xff; HEADER_LEN]; 8];
    let mut index = 0;
    while index < masks.len() * HEADER_LEN {
        let (mode, at) = (index / HEADER_LEN, index % HEADER_LEN);
        let varies = match at & !1 {
            IP_LEN | IP_CHECKSUM | UDP_LEN => true,
            IP_ID => mode & 3 == IpId::Random as usize,
            UDP_CHECKSUM => has(mode as u8, CHECKSUM_USED),
            _ => false,
        };
        masks[mode][at] = flag(!varies, 0xff);
        index += 1;
    }
    masks
};

/// Whether the line is armed, and which fields are sent whole.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Mode(u8);

impl Mode {
    #[inline(always)]
    fn ip_id(self) -> IpId {
        IpId::from_bits(self.0)
    }

    #[inline(always)]
    fn mask(self) -> &'static Header {
        &MASKS[usize::from(self.0 & 7)]
    }
}

/// The frames that recent packets skipped.
#[derive(Debug, Clone, Copy)]
pub(super) struct Silence {
    /// Four bits a packet, the newest lowest.
    pub(super) skips: u16,
    /// How many packets in a row have skipped as many as the newest, if that skipped any.
    pub(super) streak: u8,
}

/// While this is armed, the rest of the context falls behind, and catches up from here.
#[derive(Debug, Clone)]
#[repr(C, align(64))]
pub(super) struct Steady {
    expected: Header,
    /// Kept up to date on every path.
    pub(super) refresh: Refresh,
}

const _: () = assert!(size_of::<Steady>() == 64);

impl Steady {
    pub(super) const fn new(refresh: Refresh) -> Self {
        Self {
            expected: [0; HEADER_LEN],
            refresh,
        }
    }

    /// Foretells the header after this one, whose whole window is in step.
    pub(super) fn arm(&mut self, header: &Header, control: &Control) {
        let Ok(stride) = u16::try_from(control.stride) else {
            return;
        };
        self.expected = *header;
        self.expected[MARKER] = header[MARKER] & 0x7f;
        self.expected[MODE] =
            ARMED | flag(control.checksum_used, CHECKSUM_USED) | control.ip_id as u8;
        self.put(STRIDE, stride.to_be_bytes());
        self.set_silence(Silence {
            skips: 0,
            streak: 0,
        });
        self.foretell(self.mode(), header);
    }

    pub(super) fn disarm(&mut self) {
        self.expected[MODE] = 0;
    }

    #[inline(always)]
    pub(super) fn is_armed(&self) -> bool {
        has(self.expected[MODE], ARMED)
    }

    #[inline(always)]
    fn put<const N: usize>(&mut self, at: usize, octets: [u8; N]) {
        self.expected[at..at + N].copy_from_slice(&octets);
    }

    #[inline(always)]
    pub(super) fn mode(&self) -> Mode {
        Mode(self.expected[MODE])
    }

    #[inline(always)]
    fn stride(&self) -> u32 {
        be16(&self.expected, STRIDE).into()
    }

    #[inline(always)]
    pub(super) fn control(&self) -> Control {
        let Mode(mode) = self.mode();
        Control {
            checksum_used: has(mode, CHECKSUM_USED),
            ..Control::new(self.stride(), IpId::from_bits(mode))
        }
    }

    #[inline(always)]
    pub(super) fn silence(&self) -> Silence {
        Silence {
            skips: u16::from_ne_bytes(array(&self.expected, SILENCE)),
            streak: self.expected[STREAK],
        }
    }

    #[inline(always)]
    pub(super) fn set_silence(&mut self, silence: Silence) {
        self.put(SILENCE, silence.skips.to_ne_bytes());
        self.expected[STREAK] = silence.streak;
    }

    #[inline(always)]
    pub(super) fn foretell(&mut self, mode: Mode, last: &Header) {
        self.put(
            IP_ID,
            mode.ip_id().advanced(be16(last, IP_ID), 1).to_be_bytes(),
        );
        self.put(SN, be16(last, SN).wrapping_add(1).to_be_bytes());
        self.put(
            TIMESTAMP,
            be32(last, TIMESTAMP)
                .wrapping_add(self.stride())
                .to_be_bytes(),
        );
    }

    /// `fields` as they are foretold for the next packet.
    #[inline(always)]
    pub(super) fn foretold(&self, fields: &Fields) -> Fields {
        Fields {
            ip_id: be16(&self.expected, IP_ID),
            sn: be16(&self.expected, SN),
            timestamp: be32(&self.expected, TIMESTAMP),
            ..*fields
        }
    }

    /// Whether the fields that are inferred or sent whole allow this context to be used.
    #[inline(always)]
    pub(super) fn suits(&self, mode: Mode, header: &Header, len: usize, version: Version) -> bool {
        let ip_ids = [be16(&self.expected, IP_ID), be16(header, IP_ID)];
        has(mode.0, ARMED)
            && len > HEADER_LEN
            && usize::from(be16(header, IP_LEN)) == len
            && usize::from(be16(header, UDP_LEN)) + 20 == len
            && ipv4_checksum_is_canonical(header)
            && (!has(mode.0, CHECKSUM_USED) || array(header, UDP_CHECKSUM) != [0; 2])
            // It has not just wrapped.
            && array(header, SN) != [0; 2]
            // The general path must see a random IP-ID that begins to count.
            && (mode.ip_id() != IpId::Random
                || ip_id_behaviour(version, IpId::Random, ip_ids, 1) == IpId::Random)
    }

    /// Whether a header is as foretold, marker and timestamp apart.
    #[inline(always)]
    pub(super) fn resembles(&self, header: &Header) -> bool {
        // In big-endian words, of which the marker is in the fourth and the timestamp in the last.
        const COMPARED: [u64; 5] = [!0, !0, !0, !(0x80 << 16), 0xffff_ffff];
        let word = |octets: &Header, i: usize| u64::from_ne_bytes(array(octets, 8 * i));
        let differs = |i| {
            (word(header, i) ^ word(&self.expected, i))
                & word(self.mode().mask(), i)
                & COMPARED[i].to_be()
        };
        (0..5).fold(0, |any, i| any | differs(i)) == 0
    }

    /// Compresses a packet as UO-0 or pt_0_crc3 if it can go so, and says in how many octets.
    #[inline(always)]
    pub(super) fn compress(
        &mut self,
        packet: &mut [u8],
        time: Time,
        budget: usize,
        cid: u16,
        settings: Settings,
    ) -> Option<NonZeroU8> {
        // The common modes each get code without their branches.
        const COUNTING: Mode = Mode(ARMED | IpId::Sequential as u8);
        const CHECKED: Mode = Mode(COUNTING.0 | CHECKSUM_USED);
        const ZERO: Mode = Mode(ARMED | IpId::Zero as u8);
        let offer = (time, budget, cid, settings);
        match self.mode() {
            COUNTING => self.compress_in(COUNTING, packet, offer),
            CHECKED => self.compress_in(CHECKED, packet, offer),
            ZERO => self.compress_in(ZERO, packet, offer),
            mode => self.compress_in(mode, packet, offer),
        }
    }

    #[inline(always)]
    fn compress_in(
        &mut self,
        mode: Mode,
        packet: &mut [u8],
        (time, budget, cid, settings): (Time, usize, u16, Settings),
    ) -> Option<NonZeroU8> {
        let (len, version, large) = (packet.len(), settings.version, settings.large_cids);
        let (header, payload) = packet.split_first_chunk_mut()?;
        let admitted = simd::agree(header, &self.expected, mode.mask(), settings.vector)
            && self.silence().skips == 0
            && !self.refresh.is_due(time, settings.by_msp)
            // A timestamp that has just wrapped has a new offset.
            && be32(header, TIMESTAMP) >= self.stride()
            && self.suits(mode, header, len, version);
        if !admitted {
            return None;
        }
        let crc = crc::of_shape(version, Width::Three, header, 20);
        let (first, id) = (
            u64::from((header[SN + 1] & 0x0f) << 3 | crc),
            u64::from(cid),
        );
        // Only the last `len` octets of the word count.
        let (mut word, mut len) = match (large, cid) {
            (false, _) => (
                (u64::from(ADD_CID) | id) << 8 | first,
                1 + usize::from(cid != 0),
            ),
            (true, ..0x80) => (first << 8 | id, 2),
            (true, _) => (first << 16 | 0x8000 | id, 3),
        };
        for (sent, at) in [
            (mode.ip_id() == IpId::Random, IP_ID),
            (has(mode.0, CHECKSUM_USED), UDP_CHECKSUM),
        ] {
            if sent {
                (word, len) = (word << 16 | u64::from(be16(header, at)), len + 2);
            }
        }
        if len + payload.len() > budget {
            return None;
        }
        self.foretell(mode, header);
        self.refresh.seen = time.nanos;
        header[HEADER_LEN - 8..].copy_from_slice(&word.to_be_bytes());
        NonZeroU8::new(len as u8)
    }
}
