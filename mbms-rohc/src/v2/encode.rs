//! Writes the headers of profiles 0x0101 and 0x0102, without CID and CRC-8.
//!
//! The reorder ratio is always "none": a bearer keeps its packets in order.

use super::{CO_COMMON, CO_REPAIR, ip, layouts, rtp, rtp_common, udp_common};
use crate::{
    PacketType,
    Version::V2,
    control::{DEFAULT_STRIDE, IpId},
    crc::Width,
    csrc,
    framing::IR,
    header::UDP,
    lsb,
    octets::{Writer, flag, has},
    outgoing::{Needs, Outgoing, change},
};

/// RFC 5225 6.8.1.
#[inline(always)]
pub(crate) fn ir(header: &Outgoing<'_>, out: &mut Writer<'_>) {
    let stream = &header.datagram.stream;
    out.put(&[IR, header.profile.id() as u8, 0]);
    let first = ip::INNERMOST | flag(stream.flow.ipv6, ip::IPV6);
    if stream.flow_label == 0 {
        out.put(&[first, UDP]);
    } else {
        out.u32(u32::from(first | ip::FLOW_LABEL) << 24 | stream.flow_label << 8 | u32::from(UDP));
    }
    header.write_ends(out);
    dynamic_chain(header, out);
}

#[inline(always)]
fn dynamic_chain(header: &Outgoing<'_>, out: &mut Writer<'_>) {
    let (fields, control, csrc) = (header.fields(), &header.control, header.datagram.csrc);
    if header.datagram.stream.flow.ipv6 {
        out.put(&[fields.tos, fields.ttl]);
    } else {
        out.put(&[
            flag(fields.df, ip::DF) | control.ip_id as u8,
            fields.tos,
            fields.ttl,
        ]);
        if control.ip_id != IpId::Zero {
            out.u16(fields.ip_id);
        }
    }
    out.u16(fields.checksum);
    if !header.profile.is_rtp() {
        out.u16(fields.sn);
        return out.u8(control.reorder_ratio);
    }
    let flags = flag(!csrc.is_empty(), rtp::LIST)
        | flag(control.stride != DEFAULT_STRIDE, rtp::TSS)
        | flag(fields.padding, rtp::PADDING)
        | flag(fields.extension, rtp::EXTENSION);
    out.put(&[flags, fields.marker_and_type()]);
    out.u16(fields.sn);
    out.u32(fields.timestamp);
    if has(flags, rtp::TSS) {
        out.whole(V2, control.stride);
    }
    if has(flags, rtp::LIST) {
        csrc::write(csrc, out);
    }
}

/// Writes the shortest header that meets the needs.
#[inline]
pub(crate) fn compressed(header: &Outgoing<'_>, needs: &Needs, out: &mut Writer<'_>) -> PacketType {
    match header.shortest(layouts(header.profile, header.control.ip_id), needs) {
        Some(layout) => header.write(layout, out),
        None => long(header, needs, out),
    }
}

fn long(header: &Outgoing<'_>, needs: &Needs, out: &mut Writer<'_>) -> PacketType {
    let flow = &header.datagram.stream.flow;
    let crc = header.crc(Width::Seven);
    let control_crc = super::control_crc(header.profile, flow, &header.control, header.fields().sn);
    if has(needs.changes, change::CHECKSUM) {
        out.put(&[CO_REPAIR, crc, control_crc]);
        dynamic_chain(header, out);
        return PacketType::CoRepair;
    }
    if header.profile.is_rtp() {
        rtp_common(header, needs, crc, control_crc, out);
    } else {
        udp_common(header, needs, crc, control_crc, out);
    }
    header.write_irregular(out);
    PacketType::CoCommon
}

fn rtp_common(
    header: &Outgoing<'_>,
    needs: &Needs,
    crc: u8,
    control_crc: u8,
    out: &mut Writer<'_>,
) {
    use rtp_common::{
        DF, EXTENSION, FLAGS1, FLAGS2, LIST, LONG_IP_ID, PADDING, PAYLOAD_TYPE, TOS, TSC, TSS, TTL,
    };

    let (fields, control) = (header.fields(), &header.control);
    let changed = |group| has(needs.changes, group);
    let lengths = || [7, 14, 21, 28].into_iter();
    let scaled = lengths().find(|&count| header.scaled_fits(needs, count));
    let long_ip_id = needs_long_ip_id(header, needs);
    let indicators = flag(changed(change::IP), FLAGS1)
        | flag(changed(change::RTP | change::CSRC), FLAGS2)
        | flag(scaled.is_some(), TSC)
        | flag(changed(change::STRIDE), TSS)
        | flag(long_ip_id, LONG_IP_ID);
    out.put(&[
        CO_COMMON,
        flag(fields.marker, 0x80) | crc,
        indicators | control_crc,
    ]);
    if has(indicators, FLAGS1) {
        out.u8(flag(changed(change::TTL), TTL)
            | flag(changed(change::TOS), TOS)
            | flag(fields.df, DF)
            | (control.ip_id as u8) << 2);
    }
    if has(indicators, FLAGS2) {
        out.u8(flag(changed(change::CSRC), LIST)
            | flag(changed(change::RTP), PAYLOAD_TYPE)
            | flag(fields.padding, PADDING)
            | flag(fields.extension, EXTENSION));
    }
    tos_and_ttl(header, needs, out);
    if changed(change::RTP) {
        out.u8(fields.payload_type);
    }
    match lengths()
        .take(2)
        .find(|&count| header.sn_fits(needs, count))
    {
        Some(count) => out.variable(fields.sn.into(), count),
        None => {
            out.u8(0xff);
            out.u16(fields.sn);
        }
    }
    sequential_ip_id(header, long_ip_id, out);
    if let Some(count) = scaled {
        out.variable(header.scaled_timestamp(), count);
    } else {
        let count = lengths().find(|&count| needs.timestamp.fits(count, lsb::quarter(count)));
        out.variable(fields.timestamp, count.unwrap_or(32));
    }
    if changed(change::STRIDE) {
        out.whole(V2, control.stride);
    }
    if changed(change::CSRC) {
        csrc::write(header.datagram.csrc, out);
    }
}

fn udp_common(
    header: &Outgoing<'_>,
    needs: &Needs,
    crc: u8,
    control_crc: u8,
    out: &mut Writer<'_>,
) {
    use udp_common::{DF, FLAGS, LONG_IP_ID, TOS, TTL};

    let changed = |group| has(needs.changes, group);
    let long_ip_id = needs_long_ip_id(header, needs);
    let indicators = flag(changed(change::DF | change::IP_ID_BEHAVIOUR), FLAGS)
        | flag(changed(change::TTL), TTL)
        | flag(changed(change::TOS), TOS);
    out.put(&[
        CO_COMMON,
        flag(long_ip_id, LONG_IP_ID) | crc,
        indicators | control_crc,
    ]);
    if has(indicators, FLAGS) {
        out.u8(flag(header.fields().df, DF) | (header.control.ip_id as u8) << 4);
    }
    tos_and_ttl(header, needs, out);
    out.u8(header.fields().sn as u8);
    sequential_ip_id(header, long_ip_id, out);
}

fn tos_and_ttl(header: &Outgoing<'_>, needs: &Needs, out: &mut Writer<'_>) {
    if has(needs.changes, change::TOS) {
        out.u8(header.fields().tos);
    }
    if has(needs.changes, change::TTL) {
        out.u8(header.fields().ttl);
    }
}

/// librohc reads the short form with p = 3, so it is sent only where that agrees with the RFC.
fn needs_long_ip_id(header: &Outgoing<'_>, needs: &Needs) -> bool {
    !(header.ip_id_fits(needs, 8) && needs.ip_id_offset.fits(8, 3))
}

/// `ip_id_sequential_variable`: the long form is the field itself, the short one its offset.
fn sequential_ip_id(header: &Outgoing<'_>, long: bool, out: &mut Writer<'_>) {
    match (header.control.ip_id.is_sequential(), long) {
        (false, _) => {}
        (true, true) => out.u16(header.fields().ip_id),
        (true, false) => out.u8(header.ip_id_offset() as u8),
    }
}
