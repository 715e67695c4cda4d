//! The second fast path: full headers and silences of a voice stream, a tenth of its packets.
//! Like the first, it touches only the context's [`Steady`] line.

use super::{
    Settings,
    general::Offer,
    steady::{HEADER_LEN, Header, Silence, Steady},
    trend::STRIDE_PATIENCE,
};
use crate::{
    Compressed, PacketType, Profile, Reason, Version,
    header::{Datagram, array},
    lsb::Span,
    octets::{Scratch, Writer},
    outgoing::{Needs, Outgoing},
    v1, v2,
};

/// The widest window whose skips [`Silence`] can remember.
const MAX_WINDOW: u8 = 5;

/// The most frames that one packet can skip here. Comfort noise skips seven.
const MAX_SKIP: u32 = 15;

/// Compresses a packet that [suits](Steady::suits) the context, if it can be done here.
#[inline(always)]
pub(super) fn compress(
    steady: &mut Steady,
    buffer: &mut [u8],
    offer: &Offer,
    cid: u16,
    settings: Settings,
) -> Option<Compressed> {
    let packet: Header = array(buffer, offer.start);
    if !steady.resembles(&packet) {
        return None;
    }
    let datagram = Datagram::of_voice(&packet)?;
    let header = Outgoing {
        version: settings.version,
        profile: Profile::rtp(settings.version),
        datagram: &datagram,
        control: steady.control(),
    };
    let (skip, before) = (skipped(steady, &header, settings)?, steady.silence());
    let streak = if skip == before.skips & 0x0f {
        before.streak + 1
    } else {
        1
    };
    // That many teach a new stride.
    if streak >= STRIDE_PATIENCE {
        return None;
    }
    let mut scratch = Scratch::new();
    let mut out = Writer::new(&mut scratch);
    let packet_type = if steady.refresh.is_due(offer.time, settings.by_msp) {
        header.write_ir(&mut out)
    } else {
        let layouts = match settings.version {
            Version::V1 => v1::layouts(header.profile, header.control.ip_id),
            Version::V2 => v2::layouts(header.profile, header.control.ip_id),
        };
        let needs = needs(skip, before, header.control.stride, settings.window);
        header.write(header.shortest(layouts, &needs)?, &mut out)
    };
    let written = out.finish(packet_type, cid, settings.large_cids);
    let reason = match packet_type {
        PacketType::Ir => Reason::RefreshDue,
        PacketType::Uo0 | PacketType::Pt0Crc3 => Reason::Steady,
        _ if skip > 0 => Reason::TimestampJump,
        _ if header.fields().marker => Reason::Marker,
        _ => Reason::Repetition,
    };
    let compressed = offer
        .accept(
            (cid, header.profile, packet_type, reason),
            HEADER_LEN,
            written.len(),
        )
        .ok()?;
    buffer[compressed.start..][..written.len()].copy_from_slice(written);
    steady.foretell(steady.mode(), &packet);
    steady
        .refresh
        .sent(packet_type == PacketType::Ir, offer.time, settings.by_msp);
    steady.set_silence(Silence {
        skips: newest(before.skips << 4 | skip, settings.window.max(2) - 1),
        streak: if skip == 0 { 0 } else { streak },
    });
    Some(compressed)
}

/// How many frames the packet skips, if that is all that its timestamp does.
#[inline(always)]
fn skipped(steady: &Steady, header: &Outgoing<'_>, settings: Settings) -> Option<u16> {
    let (timestamp, stride) = (header.fields().timestamp, header.control.stride);
    let foretold = steady.foretold(header.fields()).timestamp;
    let ahead = timestamp
        .checked_sub(foretold)
        .filter(|_| foretold >= stride)?;
    let skip = ahead.checked_div(stride).unwrap_or(0);
    let most = if settings.window <= MAX_WINDOW {
        MAX_SKIP
    } else {
        0
    };
    (skip <= most && skip * stride == ahead).then_some(skip as u16)
}

/// The skips of so many of the newest packets.
#[inline(always)]
fn newest(skips: u16, count: u8) -> u16 {
    skips & ((1_u64 << (4 * count)) - 1) as u16
}

#[inline(always)]
fn needs(skip: u16, before: Silence, stride: u32, window: u8) -> Needs {
    let earlier = newest(before.skips, window - 1);
    let all = i32::from((0..4).fold(skip, |sum, i| sum + (earlier >> (4 * i) & 0x0f)));
    let scaled = Span::new(1 + i32::from(skip), i32::from(window) + all);
    Needs {
        changes: 0,
        sn: Span::new(1, window.into()),
        ip_id_offset: Span::EMPTY,
        timestamp: Span::UNKNOWN,
        scaled: if stride == 0 { Span::UNKNOWN } else { scaled },
        inferred: all == 0,
        out_of_sequence: false,
    }
}
