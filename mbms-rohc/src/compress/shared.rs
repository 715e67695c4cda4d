//! The context of profile 0x0000, which all the other packets of a channel share (RFC 5795 5.4).
//!
//! It has the highest CID, which leaves the cheapest, 0, to voice. A stream may borrow that CID
//! while it is not needed.

use super::{Settings, refresh::Refresh};
use crate::{
    PacketType, Time, Treatment,
    config::nanos,
    crc,
    framing::{IR_STATIC, add_cid},
    header::is_plausible,
    octets::Writer,
};

/// For this many nanoseconds after it was needed, the CID is not lent.
const KEPT: u64 = 2_000_000_000;

#[derive(Debug, Clone)]
pub(super) struct Shared {
    refresh: Refresh,
    /// Full headers still to send, whatever the time.
    pub(super) owed: u8,
    needed: u64,
    /// The hash of the last stream that came for lack of a CID. A stream that is alone here does
    /// not count as a need, since it could as well have the CID to itself.
    guest: Option<u32>,
}

impl Shared {
    pub(super) fn new(msp: u64, time: Time, settings: Settings) -> Self {
        // It carries the messages that tell a listener where to look, so with MSPs none waits.
        let period = if settings.by_msp {
            msp
        } else {
            nanos(Treatment::DEFAULT_PERIOD)
        };
        Self {
            refresh: Refresh::new(msp, period),
            owed: settings.repetitions,
            needed: time.nanos,
            guest: None,
        }
    }

    pub(super) fn is_needed(&self, nanos: u64) -> bool {
        self.needed.abs_diff(nanos) < KEPT
    }

    /// Writes what replaces the packet's first octet, that octet included.
    pub(super) fn plan(
        &self,
        packet: &[u8],
        time: Time,
        settings: Settings,
        out: &mut Writer<'_>,
    ) -> PacketType {
        let first = packet[0];
        // A decompressor may doubt an implausible packet unless an IR vouches for it.
        if self.owed == 0 && !self.refresh.is_due(time, settings.by_msp) && is_plausible(packet) {
            out.u8(first);
            add_cid(out, settings.max_cid, settings.large_cids);
            return PacketType::Normal;
        }
        out.put(&[IR_STATIC, 0]);
        add_cid(out, settings.max_cid, settings.large_cids);
        let crc = crc::crc8(out.written());
        out.put(&[crc, first]);
        PacketType::Ir
    }

    pub(super) fn commit(
        &mut self,
        packet_type: PacketType,
        time: Time,
        guest: Option<u32>,
        settings: Settings,
    ) {
        self.owed = self.owed.saturating_sub(1);
        self.refresh
            .sent(packet_type == PacketType::Ir, time, settings.by_msp);
        if guest.is_none() || guest != self.guest {
            self.needed = time.nanos;
        }
        self.guest = guest.or(self.guest);
    }
}
