//! Writes the headers of profiles 0x0001 and 0x0002, without CID and CRC-8.

use super::{ext3, ipv4, layouts, rtp};
use crate::{
    PacketType,
    Version::V1,
    control::IpId,
    crc::Width,
    csrc,
    framing::{IR, IR_DYN},
    header::UDP,
    layout::Layout,
    lsb,
    octets::{Writer, flag, has},
    outgoing::{Needs, Outgoing, change},
};

/// RFC 3095 5.7.7.1.
#[inline(always)]
pub(crate) fn ir(header: &Outgoing<'_>, out: &mut Writer<'_>) {
    let stream = &header.datagram.stream;
    out.put(&[IR, header.profile.id() as u8, 0]);
    if stream.flow.ipv6 {
        out.u32(6 << 28 | stream.flow_label << 8 | u32::from(UDP));
    } else {
        out.put(&[0x40, UDP]);
    }
    header.write_ends(out);
    dynamic_chain(header, out);
}

#[inline(always)]
fn dynamic_chain(header: &Outgoing<'_>, out: &mut Writer<'_>) {
    let (fields, control, csrc) = (header.fields(), &header.control, header.datagram.csrc);
    out.put(&[fields.tos, fields.ttl]);
    if !header.datagram.stream.flow.ipv6 {
        out.u16(fields.ip_id);
        out.u8(flag(fields.df, ipv4::DF)
            | flag(control.ip_id == IpId::Random, ipv4::RND)
            | flag(control.ip_id != IpId::Swapped, ipv4::NBO));
    }
    // The list of extension headers is empty.
    out.u8(0);
    out.u16(fields.checksum);
    if !header.profile.is_rtp() {
        return out.u16(fields.sn);
    }
    let first = 0x80 | flag(fields.padding, rtp::P) | rtp::RX | (csrc.len() / 4) as u8;
    out.put(&[first, fields.marker_and_type()]);
    out.u16(fields.sn);
    out.u32(fields.timestamp);
    csrc::write(csrc, out);
    // Always with the stride: an IR leaves alone what it does not carry (RFC 4815 6.3).
    out.u8(flag(fields.extension, rtp::X) | rtp::U_MODE | rtp::TSS);
    out.whole(V1, control.stride);
}

/// Writes the shortest header that meets the needs.
#[inline]
pub(crate) fn compressed(header: &Outgoing<'_>, needs: &Needs, out: &mut Writer<'_>) -> PacketType {
    let layouts = layouts(header.profile, header.control.ip_id);
    match header.shortest(layouts, needs) {
        // Nothing with extension 3 is shorter than this and says more.
        Some(layout) if layout.len <= 4 => header.write(layout, out),
        fixed => long(header, needs, layouts, fixed, out),
    }
}

fn long(
    header: &Outgoing<'_>,
    needs: &Needs,
    layouts: &'static [Layout],
    fixed: Option<&Layout>,
    out: &mut Writer<'_>,
) -> PacketType {
    // Only with UOR-2 does extension 3 update the context (RFC 4815 6.2).
    let extended = layouts
        .iter()
        .filter(|base| base.flags.count > 0 && base.width() == Width::Seven)
        .filter_map(|base| Extension3::plan(header, needs, base))
        .min_by_key(Extension3::len);
    match (fixed, extended) {
        (Some(layout), Some(extension)) if extension.len() < layout.len => {
            extension.write(header, needs, out)
        }
        (Some(layout), _) => header.write(layout, out),
        (None, Some(extension)) => extension.write(header, needs, out),
        (None, None) => {
            out.put(&[IR_DYN, header.profile.id() as u8, 0]);
            dynamic_chain(header, out);
            PacketType::IrDyn
        }
    }
}

/// How many bits of each field an extension 3 adds to its base header.
struct Extension3 {
    base: &'static Layout,
    sn: u8,
    timestamp: u8,
    scaled: bool,
    ip_id: u8,
}

impl Extension3 {
    fn plan(header: &Outgoing<'_>, needs: &Needs, base: &'static Layout) -> Option<Self> {
        if has(needs.changes, change::CHECKSUM) {
            return None;
        }
        let lengths = || [0, 7, 14, 21, 29].into_iter();
        let in_base = base.timestamp.count;
        let scaled =
            lengths().find(|more| in_base + more < 32 && header.scaled_fits(needs, in_base + more));
        let unscaled = lengths().find(|more| match in_base + more {
            0 => false,
            32.. => true,
            count => needs.timestamp.fits(count, lsb::quarter(count)),
        });
        Some(Self {
            base,
            sn: [0, 8]
                .into_iter()
                .find(|more| header.sn_fits(needs, base.sn.count + more))?,
            timestamp: scaled.or(unscaled)?,
            scaled: scaled.is_some(),
            ip_id: if header.ip_id_fits(needs, base.ip_id.count) {
                0
            } else {
                16
            },
        })
    }

    /// The length, without the changed fields, which are the same for any base.
    fn len(&self) -> usize {
        self.base.len + usize::from(self.sn / 8 + self.timestamp / 7 + self.ip_id / 8)
    }

    fn write(&self, header: &Outgoing<'_>, needs: &Needs, out: &mut Writer<'_>) -> PacketType {
        let (fields, changes) = (header.fields(), needs.changes);
        let timestamp = if self.scaled {
            header.scaled_timestamp()
        } else {
            fields.timestamp
        };
        let ip = has(changes, change::IP);
        let rtp = has(changes, change::RTP | change::CSRC | change::STRIDE);
        let mut flags =
            flag(self.sn > 0, ext3::S) | flag(self.ip_id > 0, ext3::I) | flag(ip, ext3::IP);
        flags |= if header.profile.is_rtp() {
            flag(self.timestamp > 0, ext3::R_TS)
                | flag(self.scaled, ext3::TSC)
                | flag(rtp, ext3::RTP)
        } else {
            ext3::U_MODE
        };
        let word = header.base(
            self.base,
            u32::from(fields.sn) >> self.sn,
            timestamp >> self.timestamp,
            u32::from(header.ip_id_offset()) >> self.ip_id,
        );
        out.leading(word | self.base.flags.put(flags.into()), self.base.len);
        if ip {
            out.u8(ip_flags(header, changes));
        }
        if self.sn > 0 {
            out.u8(fields.sn as u8);
        }
        if self.timestamp > 0 {
            out.variable(timestamp, self.timestamp);
        }
        if has(changes, change::TOS) {
            out.u8(fields.tos);
        }
        if has(changes, change::TTL) {
            out.u8(fields.ttl);
        }
        if self.ip_id > 0 {
            out.u16(header.ip_id_offset());
        }
        if rtp {
            rtp_flags_and_fields(header, changes, out);
        }
        header.write_irregular(out);
        self.base.packet_type
    }
}

fn ip_flags(header: &Outgoing<'_>, changes: u8) -> u8 {
    let flow = &header.datagram.stream.flow;
    flag(has(changes, change::TOS), ext3::ip::TOS)
        | flag(has(changes, change::TTL), ext3::ip::TTL)
        | flag(header.fields().df, ext3::ip::DF)
        | flag(
            !flow.ipv6 && header.control.ip_id != IpId::Swapped,
            ext3::ip::NBO,
        )
        | flag(header.control.sends_ip_id(flow), ext3::ip::RND)
}

fn rtp_flags_and_fields(header: &Outgoing<'_>, changes: u8, out: &mut Writer<'_>) {
    let fields = header.fields();
    // Without the payload type's octet the padding bit becomes 0 (RFC 4815 6.4).
    let payload_type = has(changes, change::RTP) || fields.padding;
    out.u8(ext3::rtp::U_MODE
        | flag(payload_type, ext3::rtp::R_PT)
        | flag(fields.marker, ext3::rtp::M)
        | flag(fields.extension, ext3::rtp::R_X)
        | flag(has(changes, change::CSRC), ext3::rtp::CSRC)
        | flag(has(changes, change::STRIDE), ext3::rtp::TSS));
    if payload_type {
        out.u8(flag(fields.padding, 0x80) | fields.payload_type);
    }
    if has(changes, change::CSRC) {
        csrc::write(header.datagram.csrc, out);
    }
    if has(changes, change::STRIDE) {
        out.whole(V1, header.control.stride);
    }
}
