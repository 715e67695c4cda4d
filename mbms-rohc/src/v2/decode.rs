//! Reads the headers of profiles 0x0101 and 0x0102 into a state. The caller checks the CRC.

use super::{CO_COMMON, CO_REPAIR, control_crc, ip, layouts, rtp, rtp_common, udp_common};
use crate::{
    DecompressError::{Crc, Unsupported},
    PacketType,
    Version::V2,
    control::{DEFAULT_STRIDE, IpId},
    csrc::Csrc,
    layout::Layout,
    lsb::Bits,
    octets::{Reader, Result, has, require},
    state::{Received, State},
};

#[inline]
pub(crate) fn static_chain(state: &mut State, reader: &mut Reader<'_>) -> Result<()> {
    let first = reader.u8()?;
    if !has(first, ip::INNERMOST) {
        return Err(Unsupported);
    }
    let ipv6 = has(first, ip::IPV6);
    let labelled = ipv6 && has(first, ip::FLOW_LABEL);
    require(!has(first, if labelled { 0x20 } else { 0x3f }))?;
    state.stream.flow_label = if labelled {
        u32::from(first & 0x0f) << 16 | u32::from(reader.u16()?)
    } else {
        0
    };
    state.read_ends(ipv6, reader)
}

#[inline]
pub(crate) fn dynamic_chain(state: &mut State, reader: &mut Reader<'_>) -> Result<()> {
    let ipv6 = state.stream.flow.ipv6;
    let flags = if ipv6 {
        IpId::Random as u8
    } else {
        reader.u8()?
    };
    require(flags >> 3 == 0)?;
    (state.fields.df, state.control.ip_id) = (has(flags, ip::DF), IpId::from_bits(flags));
    [state.fields.tos, state.fields.ttl] = reader.array()?;
    let absent = ipv6 || state.control.ip_id == IpId::Zero;
    state.fields.ip_id = if absent { 0 } else { reader.u16()? };
    state.read_checksum(reader)?;
    if !state.profile.is_rtp() {
        state.fields.sn = reader.u16()?;
        state.control.reorder_ratio = reader.u8()?;
        return require(state.control.reorder_ratio < 4);
    }
    let [flags, second] = reader.array()?;
    require(!has(flags, 0x80))?;
    state.control.reorder_ratio = flags >> 5;
    state.fields.padding = has(flags, rtp::PADDING);
    state.fields.extension = has(flags, rtp::EXTENSION);
    state.fields.set_marker_and_type(second);
    state.fields.sn = reader.u16()?;
    state.fields.timestamp = reader.u32()?;
    state.control.stride = value_or(has(flags, rtp::TSS), DEFAULT_STRIDE, reader)?;
    state.control.time_stride = value_or(has(flags, rtp::TIS), 0, reader)?;
    state.csrc = if has(flags, rtp::LIST) {
        state.lists.read_v2(reader)?
    } else {
        Csrc::default()
    };
    Ok(())
}

/// `sdvl_or_default` and `sdvl_or_static`.
fn value_or(present: bool, otherwise: u32, reader: &mut Reader<'_>) -> Result<u32> {
    Ok(if present {
        reader.variable(V2)?.value
    } else {
        otherwise
    })
}

/// Reads any header but an IR.
#[inline]
pub(crate) fn compressed(
    state: &mut State,
    first: u8,
    elapsed: u64,
    reader: &mut Reader<'_>,
) -> Result<Received> {
    if first != CO_COMMON && first != CO_REPAIR {
        let (layout, word) =
            Layout::read(layouts(state.profile, state.control.ip_id), first, reader)?;
        let received = Received::from_base(layout, word);
        state.advance(&received, elapsed, reader)?;
        return Ok(received);
    }
    let [second, third] = reader.array()?;
    let mut received = Received::new(PacketType::CoCommon, second & 0x7f);
    if first == CO_REPAIR {
        received.packet_type = PacketType::CoRepair;
        require(second >> 7 == 0 && third >> 3 == 0)?;
        dynamic_chain(state, reader)?;
    } else {
        if state.profile.is_rtp() {
            rtp_common(state, second, third, &mut received, reader)?;
        } else {
            udp_common(state, second, third, &mut received, reader)?;
        }
        state.advance(&received, elapsed, reader)?;
    }
    if third & 0x07
        != control_crc(
            state.profile,
            &state.stream.flow,
            &state.control,
            state.fields.sn,
        )
    {
        return Err(Crc);
    }
    Ok(received)
}

fn rtp_common(
    state: &mut State,
    second: u8,
    indicators: u8,
    received: &mut Received,
    reader: &mut Reader<'_>,
) -> Result<()> {
    use rtp_common::{
        DF, EXTENSION, FLAGS1, FLAGS2, LIST, LONG_IP_ID, PADDING, PAYLOAD_TYPE, TIS, TOS, TSC, TSS,
        TTL,
    };

    received.marker = has(second, 0x80);
    received.scaled = has(indicators, TSC);
    require(!(received.scaled && has(indicators, TSS)))?;
    let flags1 = reader.u8_if(has(indicators, FLAGS1))?;
    if has(indicators, FLAGS1) {
        set_ip_flags(state, has(flags1, DF), flags1 >> 2)?;
        state.control.reorder_ratio = flags1 & 0x03;
    }
    let flags2 = reader.u8_if(has(indicators, FLAGS2))?;
    if has(indicators, FLAGS2) {
        require(flags2 & 0x07 == 0)?;
        state.fields.padding = has(flags2, PADDING);
        state.fields.extension = has(flags2, EXTENSION);
    }
    tos_and_ttl(state, has(flags1, TOS), has(flags1, TTL), reader)?;
    if has(flags2, PAYLOAD_TYPE) {
        state.fields.payload_type = reader.u8()?;
        require(state.fields.payload_type < 0x80)?;
    }
    // In `sdvl_sn_lsb` the longest form has the field's own width, which is 16 bits.
    received.sn = if let [0xff, ..] = reader.0 {
        reader.u8()?;
        Bits::new(reader.u16()?.into(), 16)
    } else {
        reader.variable(V2)?
    };
    sequential_ip_id(state, has(indicators, LONG_IP_ID), received, reader)?;
    received.timestamp = reader.variable(V2)?;
    state.control.stride = value_or(has(indicators, TSS), state.control.stride, reader)?;
    state.control.time_stride = value_or(has(flags2, TIS), state.control.time_stride, reader)?;
    if has(flags2, LIST) {
        state.csrc = state.lists.read_v2(reader)?;
    }
    Ok(())
}

fn udp_common(
    state: &mut State,
    second: u8,
    indicators: u8,
    received: &mut Received,
    reader: &mut Reader<'_>,
) -> Result<()> {
    use udp_common::{DF, FLAGS, LONG_IP_ID, TOS, TTL};

    state.control.reorder_ratio = indicators >> 3 & 0x03;
    if has(indicators, FLAGS) {
        let flags = reader.u8()?;
        require(flags & 0x0f == 0)?;
        set_ip_flags(state, has(flags, DF), flags >> 4)?;
    }
    tos_and_ttl(state, has(indicators, TOS), has(indicators, TTL), reader)?;
    received.sn = Bits::new(reader.u8()?.into(), 8);
    sequential_ip_id(state, has(second, LONG_IP_ID), received, reader)
}

/// The outer-header indicator beside these flags governs nothing when there is one IP header.
fn set_ip_flags(state: &mut State, df: bool, behaviour: u8) -> Result<()> {
    (state.fields.df, state.control.ip_id) = (df, IpId::from_bits(behaviour));
    require(!state.stream.flow.ipv6 || (!df && state.control.ip_id == IpId::Random))
}

fn tos_and_ttl(state: &mut State, tos: bool, ttl: bool, reader: &mut Reader<'_>) -> Result<()> {
    if tos {
        state.fields.tos = reader.u8()?;
    }
    if ttl {
        state.fields.ttl = reader.u8()?;
    }
    Ok(())
}

/// `ip_id_sequential_variable`: the long form is the field itself, the short one its offset.
fn sequential_ip_id(
    state: &State,
    long: bool,
    received: &mut Received,
    reader: &mut Reader<'_>,
) -> Result<()> {
    match (state.control.ip_id.is_sequential(), long) {
        (false, _) => {}
        (true, true) => received.ip_id = Some(reader.u16()?),
        (true, false) => received.ip_id_offset = Bits::new(reader.u8()?.into(), 8),
    }
    Ok(())
}
