//! Applies one packet to a state, whichever its family and format.

use super::outlet::Parts;
use crate::{
    DecompressError::{Crc, Malformed, NoContext, Unsupported},
    PacketType, Profile, Version,
    crc::{self, Width},
    framing::{Frame, IR, IR_DYN, IR_STATIC},
    header::{self, Fields, MAX_LEN},
    octets::{Reader, Result, require},
    state::State,
    v1, v2,
};

/// How far one header lies beyond another.
#[derive(Debug, Clone, Copy)]
pub(super) struct Progress {
    pub(super) sn: i32,
    /// As the [`Clock`](super::clock::Clock) counts.
    pub(super) steps: i32,
}

impl Progress {
    pub(super) fn between(before: &Fields, after: &State) -> Self {
        let sn = i32::from(after.fields.sn.wrapping_sub(before.sn) as i16);
        let ticks = after.fields.timestamp.wrapping_sub(before.timestamp) as i32;
        let strides = i64::from(ticks).checked_div(after.control.stride.into());
        let strides = strides.map_or(sn, |strides| strides as i32);
        let steps = if sn > 0 {
            sn.max(strides)
        } else {
            sn.min(strides)
        };
        Self { sn, steps }
    }

    /// Whether the packets in between, if any, lay within the compressor's window.
    pub(super) fn is_within(self, window: u8) -> bool {
        (1..=window.into()).contains(&self.sn)
    }
}

/// A header that has been rebuilt, whether or not its CRC matches.
#[derive(Debug, Clone, Copy)]
pub(super) struct Rebuilt<'a> {
    pub(super) parts: Parts<'a>,
    pub(super) width: Width,
    pub(super) matches: bool,
    pub(super) sn_bits: u8,
    pub(super) has_timestamp: bool,
}

/// Decodes any packet but an IR or IR-DYN into `header`, and makes it the state's last.
#[inline]
pub(super) fn compressed<'a>(
    state: &mut State,
    frame: &Frame<'a>,
    elapsed: u64,
    header: &mut [u8; MAX_LEN],
) -> Result<Rebuilt<'a>> {
    let mut reader = Reader(frame.rest);
    let may_be_uo_1_id = state.profile == Profile::Rtp && frame.first >> 5 == 0b100;
    let before = may_be_uo_1_id.then_some((state.fields, state.control, state.csrc));
    let received = match state.version {
        Version::V1 => v1::decode::compressed(state, frame.first, elapsed, &mut reader),
        Version::V2 => v2::decode::compressed(state, frame.first, elapsed, &mut reader),
    }?;
    let header_len = write(state, reader.0, header)?;
    if let (PacketType::Uo1Id, Some((fields, control, csrc))) = (received.packet_type, before) {
        // Its extension's other values hold for this packet alone (RFC 4815 6.2).
        let Fields {
            sn,
            timestamp,
            ip_id,
            ..
        } = state.fields;
        state.fields = Fields {
            sn,
            timestamp,
            ip_id,
            ..fields
        };
        (state.control, state.csrc) = (control, csrc);
    }
    Ok(Rebuilt {
        parts: Parts::new(received.packet_type, header_len, reader.0),
        width: received.width,
        matches: received.crc
            == crc::of_header(state.version, received.width, &header[..header_len]),
        sn_bits: received.sn.count,
        has_timestamp: received.timestamp.count > 0,
    })
}

/// Writes the state's last header for this payload, and returns its length.
pub(super) fn write(state: &State, payload: &[u8], header: &mut [u8; MAX_LEN]) -> Result<usize> {
    header::write(
        &state.stream,
        &state.fields,
        state.rtp_csrc(),
        payload.len(),
        header,
    )
    .ok_or(Malformed)
}

/// Whether a packet needs no reference for its dynamic fields.
pub(super) fn is_absolute(version: Version, first: u8) -> bool {
    matches!(first, IR | IR_STATIC | IR_DYN) || (version == Version::V2 && first == v2::CO_REPAIR)
}

/// A verified IR, IR-DYN or co_repair.
pub(super) struct Absolute<'a> {
    pub(super) state: State,
    pub(super) packet_type: PacketType,
    /// Unset by an IR without a dynamic chain.
    pub(super) is_complete: bool,
    pub(super) payload: &'a [u8],
}

/// Decodes a packet for which [`is_absolute`] holds. Only an IR will do unless the static part of
/// the `last` state `is_valid`.
pub(super) fn absolute<'a>(
    last: &State,
    is_valid: bool,
    frame: &Frame<'a>,
) -> Result<Absolute<'a>> {
    let (version, old) = (last.version, is_valid.then_some(last));
    let (mut reader, mut is_complete) = (Reader(frame.rest), true);
    if frame.first == v2::CO_REPAIR {
        return repair(old, frame);
    }
    let [profile, crc] = reader.array()?;
    let crc_at = frame.covered.len() - reader.0.len() - 1;
    let profile = match profile {
        0 => Profile::Uncompressed,
        1 => Profile::rtp(version),
        2 => Profile::udp(version),
        _ => return Err(Unsupported),
    };
    // An IR keeps what it does not carry, unless the profile changes (RFC 4815 6.3 and 7.2). That
    // holds in the No Context state too, of which the compressor knows nothing (RFC 5225 6.6.13.5).
    let mut state = if last.profile == profile {
        last.clone()
    } else {
        State::new(version, profile)
    };
    match (frame.first, profile, version) {
        (IR_STATIC, Profile::Uncompressed, _) => {}
        // Its last bit is reserved (RFC 5795 5.4.1).
        (_, Profile::Uncompressed, _) => return Err(Malformed),
        (IR | IR_STATIC, _, Version::V1) => {
            v1::decode::static_chain(&mut state, &mut reader)?;
            is_complete = frame.first == IR;
            if is_complete {
                v1::decode::dynamic_chain(&mut state, &mut reader)?;
            }
        }
        (IR, _, Version::V2) => {
            v2::decode::static_chain(&mut state, &mut reader)?;
            v2::decode::dynamic_chain(&mut state, &mut reader)?;
        }
        (IR_DYN, Profile::Rtp | Profile::Udp, _) => {
            // It may turn an RTP context into a UDP one (RFC 3095 5.11.1).
            let old = old.ok_or(NoContext)?;
            require(old.profile == profile || old.profile == Profile::Rtp)?;
            (state.stream.flow, state.stream.flow_label) = (old.stream.flow, old.stream.flow_label);
            v1::decode::dynamic_chain(&mut state, &mut reader)?;
        }
        _ => return Err(Malformed),
    }
    let covered = &frame.covered[..frame.covered.len() - reader.0.len()];
    let expected = match profile {
        Profile::Uncompressed => crc::crc8(&covered[..crc_at]),
        _ => crc::crc8_around(covered, crc_at),
    };
    if crc != expected {
        return Err(Crc);
    }
    Ok(Absolute {
        state,
        packet_type: if frame.first == IR_DYN {
            PacketType::IrDyn
        } else {
            PacketType::Ir
        },
        is_complete,
        payload: reader.0,
    })
}

fn repair<'a>(old: Option<&State>, frame: &Frame<'a>) -> Result<Absolute<'a>> {
    let mut state = old.ok_or(NoContext)?.clone();
    require(state.profile != Profile::Uncompressed)?;
    let rebuilt = compressed(&mut state, frame, 0, &mut [0; MAX_LEN])?;
    if !rebuilt.matches {
        return Err(Crc);
    }
    Ok(Absolute {
        state,
        packet_type: rebuilt.parts.packet_type,
        is_complete: true,
        payload: rebuilt.parts.payload,
    })
}
