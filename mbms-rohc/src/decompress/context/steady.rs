//! The decompressor's fast path, which steady voice takes.

use super::{Context, Health};
use crate::{
    PacketType, Profile, Version,
    crc::{self, Width},
    decompress::outlet::{Outlet, Parts},
    framing::Frame,
    header::{self, be16},
    state::State,
};

impl<T> Context<T> {
    /// Takes a UO-0 or pt_0_crc3 that gives no cause for doubt.
    #[inline(always)]
    pub(in crate::decompress) fn take_steady<'a>(
        &mut self,
        frame: &Frame<'a>,
        nanos: u64,
        out: &mut Outlet<T>,
    ) -> Option<(Profile, Parts<'a>)> {
        let State {
            version,
            profile,
            stream,
            fields,
            control,
            ..
        } = &self.state;
        let elapsed = nanos.saturating_sub(self.arrived);
        let steps = (frame.first >> 3).wrapping_sub(fields.sn as u8) & 0x0f;
        if frame.first > 0x7f
            || steps != 1
            || !profile.is_rtp()
            || self.health != Health::Full
            || self.failures != 0
            || !self.held.is_empty()
            || !self.state.csrc.octets().is_empty()
            || self.clock.is_long(elapsed)
        {
            return None;
        }
        let (mut next, mut payload) = (control.advanced(fields, 1), frame.rest);
        if control.sends_ip_id(&stream.flow) {
            next.ip_id = be16(payload.split_off(..2)?, 0);
        }
        if control.checksum_used {
            next.checksum = be16(payload.split_off(..2)?, 0);
        }
        let header = out.header(frame);
        let len = header::write(stream, &next, Some(&[]), payload.len(), header)?;
        let (crc, packet_type) = match (version, len) {
            (Version::V1, 40) => (
                crc::of_shape(Version::V1, Width::Three, &header[..40], 20),
                PacketType::Uo0,
            ),
            (Version::V2, 40) => (
                crc::of_shape(Version::V2, Width::Three, &header[..40], 20),
                PacketType::Pt0Crc3,
            ),
            (Version::V1, _) => (
                crc::of_header(Version::V1, Width::Three, &header[..len]),
                PacketType::Uo0,
            ),
            (Version::V2, _) => (
                crc::of_header(Version::V2, Width::Three, &header[..len]),
                PacketType::Pt0Crc3,
            ),
        };
        if crc != frame.first & 0x07 {
            return None;
        }
        (self.state.fields, self.arrived) = (next, nanos);
        self.clock.observe(1, elapsed);
        Some((self.state.profile, Parts::new(packet_type, len, payload)))
    }
}
