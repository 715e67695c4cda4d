//! The decompressor's fast path, which steady voice takes.

use super::{Context, Health};
use crate::{
    PacketType, Restored, Version,
    crc::{self, Width},
    framing::Frame,
    header::{self, MAX_LEN, be16},
    simd,
    state::State,
};

/// The headers on this path: IPv6, UDP and RTP without CSRCs, or less.
pub(in crate::decompress) const STEADY_HEADER: usize = 60;

impl<T> Context<T> {
    #[inline(always)]
    pub(in crate::decompress) fn prefetch(&self) {
        simd::prefetch(&self.health);
        simd::prefetch(&self.arrived);
        simd::prefetch(&self.state.control);
    }

    /// Restores a UO-0 or pt_0_crc3 that gives no cause for doubt, in a context that holds nothing.
    /// `room` has at least [`MAX_LEN`] octets, and [`STEADY_HEADER`] more than the frame.
    #[inline(always)]
    pub(in crate::decompress) fn take_steady<'a>(
        &mut self,
        frame: &Frame<'_>,
        nanos: u64,
        room: &'a mut [u8],
    ) -> Option<Restored<'a>> {
        // Each call knows the header's shape, so its fields stay in registers.
        match (self.state.stream.flow.ipv6, self.state.version) {
            (false, Version::V1) => self.take_steady_as(Version::V1, frame, nanos, room),
            (false, Version::V2) => self.take_steady_as(Version::V2, frame, nanos, room),
            (true, version) => self.take_steady_as(version, frame, nanos, room),
        }
    }

    #[inline(always)]
    fn take_steady_as<'a>(
        &mut self,
        version: Version,
        frame: &Frame<'_>,
        nanos: u64,
        room: &'a mut [u8],
    ) -> Option<Restored<'a>> {
        let State {
            profile,
            stream,
            fields,
            control,
            csrc,
            ..
        } = &self.state;
        let elapsed = nanos.saturating_sub(self.arrived);
        if frame.first >> 3 != (fields.sn as u8).wrapping_add(1) & 0x0f
            || !profile.is_rtp()
            || self.health != Health::Full
            || self.failures != 0
            || !csrc.is_empty()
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
        let header = room.first_chunk_mut::<MAX_LEN>()?;
        let len = header::write(stream, &next, Some(&[]), payload.len(), header)?;
        let crc = crc::of_shape(version, Width::Three, &header[..len], stream.flow.ip_len());
        if crc != frame.first & 0x07 {
            return None;
        }
        let packet = &mut room[..len + payload.len()];
        packet[len..].copy_from_slice(payload);
        let restored = Restored {
            packet,
            packet_type: PacketType::steady(version),
            cid: frame.cid,
            profile: *profile,
            header_in: frame.len - payload.len(),
            header_out: len,
        };
        let fields = &mut self.state.fields;
        (fields.sn, fields.timestamp, fields.marker) = (next.sn, next.timestamp, false);
        (fields.ip_id, fields.checksum, self.arrived) = (next.ip_id, next.checksum, nanos);
        self.clock.observe(1, elapsed);
        Some(restored)
    }
}
