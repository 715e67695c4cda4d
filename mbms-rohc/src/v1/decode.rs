//! Reads the headers of profiles 0x0001 and 0x0002 into a state. The caller checks the CRC.

use super::{ext3, ipv4, layouts, rtp};
use crate::{
    DecompressError::{Malformed, Unsupported},
    PacketType,
    Version::V1,
    control::IpId,
    header::UDP,
    layout::Layout,
    lsb::Bits,
    octets::{Reader, Result, has, require},
    state::{Received, State},
};

/// RFC 3095 5.7.7.3 to 5.7.7.6.
#[inline]
pub(crate) fn static_chain(state: &mut State, reader: &mut Reader<'_>) -> Result<()> {
    let first = reader.u8()?;
    state.stream.flow_label = match first >> 4 {
        4 => 0,
        6 => u32::from(first & 0x0f) << 16 | u32::from(reader.u16()?),
        _ => return Err(Malformed),
    };
    state.read_ends(first >> 4 == 6, reader)
}

#[inline]
pub(crate) fn dynamic_chain(state: &mut State, reader: &mut Reader<'_>) -> Result<()> {
    [state.fields.tos, state.fields.ttl] = reader.array()?;
    if state.stream.flow.ipv6 {
        (state.fields.ip_id, state.fields.df, state.control.ip_id) = (0, false, IpId::Random);
    } else {
        state.fields.ip_id = reader.u16()?;
        let flags = reader.u8()?;
        state.fields.df = has(flags, ipv4::DF);
        state.control.ip_id = behaviour(
            has(flags, ipv4::RND),
            has(flags, ipv4::SID),
            has(flags, ipv4::NBO),
        );
    }
    no_extension_headers(reader)?;
    state.read_checksum(reader)?;
    if !state.profile.is_rtp() {
        state.fields.sn = reader.u16()?;
        return Ok(());
    }
    // The list's own count overrides the one here (RFC 4815 5.2).
    let [first, second] = reader.array()?;
    require(first >> 6 == 2)?;
    state.fields.padding = has(first, rtp::P);
    state.fields.set_marker_and_type(second);
    state.fields.sn = reader.u16()?;
    state.fields.timestamp = reader.u32()?;
    state.csrc = state.lists.read_v1(reader)?;
    let flags = reader.u8_if(has(first, rtp::RX))?;
    state.fields.extension = has(flags, rtp::X);
    if has(flags, rtp::TSS) {
        state.control.stride = reader.variable(V1)?.value;
    }
    if has(flags, rtp::TIS) {
        state.control.time_stride = reader.variable(V1)?.value;
    }
    Ok(())
}

fn behaviour(random: bool, constant: bool, network_order: bool) -> IpId {
    match (random, constant, network_order) {
        (true, ..) => IpId::Random,
        (_, true, _) => IpId::Constant,
        (.., true) => IpId::Sequential,
        _ => IpId::Swapped,
    }
}

/// Reads a list of IP extension headers, which must be the empty one (RFC 3095 5.8.6.1).
fn no_extension_headers(reader: &mut Reader<'_>) -> Result<()> {
    let first = reader.u8()?;
    if first & 0xcf != 0 {
        return Err(Unsupported);
    }
    reader.u8_if(has(first, 0x20)).map(drop)
}

/// Reads a UO-0, UO-1* or UOR-2* header.
#[inline]
pub(crate) fn compressed(
    state: &mut State,
    first: u8,
    elapsed: u64,
    reader: &mut Reader<'_>,
) -> Result<Received> {
    let mut start = *reader;
    let (layout, word) = Layout::read(layouts(state.profile, state.control.ip_id), first, reader)?;
    let mut received = Received::from_base(layout, word);
    if layout.flags.count == 0 {
        state.advance(&received, elapsed, reader)?;
        return Ok(received);
    }
    let flags = layout.flags.get(word).value as u8;
    let ip_flags = reader.u8_if(has(flags, ext3::IP))?;
    if has(flags, ext3::IP) && !state.stream.flow.ipv6 {
        let constant = state.control.ip_id == IpId::Constant;
        state.fields.df = has(ip_flags, ext3::ip::DF);
        state.control.ip_id = behaviour(
            has(ip_flags, ext3::ip::RND),
            constant,
            has(ip_flags, ext3::ip::NBO),
        );
        if layout.packet_type != PacketType::Uo1Id {
            // A new RND flag decides how its own base header is read (RFC 4815 8.3).
            let (layout, word) = Layout::read(
                layouts(state.profile, state.control.ip_id),
                first,
                &mut start,
            )?;
            received = Received::from_base(layout, word);
        }
    }
    let stride = extension_3(state, flags, ip_flags, &mut received, reader)?;
    state.advance(&received, elapsed, reader)?;
    // A stride that comes with a scaled timestamp is ignored (RFC 4815 4.6).
    if let Some(stride) = stride.filter(|_| !received.scaled) {
        state.control.stride = stride;
    }
    Ok(received)
}

/// Reads the fields of extension 3 (RFC 3095 5.7.5), and returns the stride if there is one.
fn extension_3(
    state: &mut State,
    flags: u8,
    ip_flags: u8,
    received: &mut Received,
    reader: &mut Reader<'_>,
) -> Result<Option<u32>> {
    let is_rtp = state.profile.is_rtp();
    let outer_header = if is_rtp {
        has(ip_flags, ext3::ip::IP2)
    } else {
        has(flags, ext3::RTP)
    };
    require(!outer_header)?;
    if has(flags, ext3::S) {
        received.sn = received.sn.then(Bits::new(reader.u8()?.into(), 8));
    }
    if is_rtp {
        if has(flags, ext3::R_TS) {
            received.timestamp = received.timestamp.then(reader.variable(V1)?);
        }
        received.scaled = has(flags, ext3::TSC);
        // RFC 4815 4.2.
        require(received.scaled || received.timestamp.count > 0)?;
    }
    ip_fields(state, ip_flags, reader)?;
    if has(flags, ext3::I) {
        received.ip_id_offset = Bits::new(reader.u16()?.into(), 16);
    }
    if has(flags, ext3::RTP) {
        return rtp_flags_and_fields(state, received, reader);
    }
    Ok(None)
}

fn ip_fields(state: &mut State, flags: u8, reader: &mut Reader<'_>) -> Result<()> {
    if has(flags, ext3::ip::TOS) {
        state.fields.tos = reader.u8()?;
    }
    if has(flags, ext3::ip::TTL) {
        state.fields.ttl = reader.u8()?;
    }
    if has(flags, ext3::ip::PR) && reader.u8()? != UDP {
        return Err(Unsupported);
    }
    // RFC 3095 5.8.5.1: whether a list follows, then three flags for headers that we lack.
    match reader.u8_if(has(flags, ext3::ip::IPX))? >> 4 {
        0b0000 => Ok(()),
        0b1000 => no_extension_headers(reader),
        _ => Err(Unsupported),
    }
}

fn rtp_flags_and_fields(
    state: &mut State,
    received: &mut Received,
    reader: &mut Reader<'_>,
) -> Result<Option<u32>> {
    let flags = reader.u8()?;
    let marker = has(flags, ext3::rtp::M);
    // RFC 4815 8.4.
    require(received.packet_type == PacketType::Uo1Id || received.marker == marker)?;
    received.marker = marker;
    state.fields.extension = has(flags, ext3::rtp::R_X);
    let payload_type = reader.u8_if(has(flags, ext3::rtp::R_PT))?;
    state.fields.padding = has(payload_type, 0x80);
    if has(flags, ext3::rtp::R_PT) {
        state.fields.payload_type = payload_type & 0x7f;
    }
    if has(flags, ext3::rtp::CSRC) {
        state.csrc = state.lists.read_v1(reader)?;
    }
    let stride = has(flags, ext3::rtp::TSS)
        .then(|| reader.variable(V1))
        .transpose()?;
    if has(flags, ext3::rtp::TIS) {
        state.control.time_stride = reader.variable(V1)?.value;
    }
    Ok(stride.map(|stride| stride.value))
}
