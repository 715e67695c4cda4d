//! A header about to be compressed, and what its format must be able to carry.

use crate::{
    PacketType, Profile, Version,
    control::Control,
    crc::{self, Width},
    header::{Datagram, Fields},
    layout::Layout,
    lsb::{self, Span},
    octets::Writer,
    v1, v2,
};

/// Groups of fields that have changed within the window, and must be sent.
pub(crate) mod change {
    pub(crate) const TOS: u8 = 1;
    pub(crate) const TTL: u8 = 1 << 1;
    pub(crate) const DF: u8 = 1 << 2;
    pub(crate) const IP_ID_BEHAVIOUR: u8 = 1 << 3;
    /// Padding bit, extension bit or payload type.
    pub(crate) const RTP: u8 = 1 << 4;
    pub(crate) const CSRC: u8 = 1 << 5;
    pub(crate) const STRIDE: u8 = 1 << 6;
    /// The UDP checksum was turned on or off, which takes a whole dynamic chain.
    pub(crate) const CHECKSUM: u8 = 1 << 7;

    pub(crate) const IP: u8 = TOS | TTL | DF | IP_ID_BEHAVIOUR;
}

/// How a header differs from every reference in the window.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Needs {
    pub(crate) changes: u8,
    pub(crate) sn: Span,
    pub(crate) ip_id_offset: Span,
    pub(crate) timestamp: Span,
    /// Unknown unless stride and offset are established.
    pub(crate) scaled: Span,
    /// The timestamp follows from the sequence number.
    pub(crate) inferred: bool,
    /// The sequence number did not rise by one. A receiver cannot tell that from a loss, and
    /// would have cause to doubt a CRC-3.
    pub(crate) out_of_sequence: bool,
}

pub(crate) struct Outgoing<'a> {
    pub(crate) version: Version,
    pub(crate) profile: Profile,
    pub(crate) datagram: &'a Datagram<'a>,
    pub(crate) control: Control,
}

impl Outgoing<'_> {
    pub(crate) fn fields(&self) -> &Fields {
        &self.datagram.fields
    }

    pub(crate) fn crc(&self, width: Width) -> u8 {
        crc::of_header(self.version, width, self.datagram.header())
    }

    pub(crate) fn scaled_timestamp(&self) -> u32 {
        let timestamp = self.fields().timestamp;
        timestamp.checked_div(self.control.stride).unwrap_or(0)
    }

    pub(crate) fn ip_id_offset(&self) -> u16 {
        self.control
            .ip_id
            .offset(self.fields().ip_id, self.fields().sn)
    }

    pub(crate) fn sn_fits(&self, needs: &Needs, count: u8) -> bool {
        needs.sn.fits(count, lsb::sn_offset(self.profile, 0, count))
    }

    pub(crate) fn ip_id_fits(&self, needs: &Needs, count: u8) -> bool {
        count >= 16
            || needs
                .ip_id_offset
                .fits(count, lsb::ip_id_offset(self.version, count))
    }

    pub(crate) fn scaled_fits(&self, needs: &Needs, count: u8) -> bool {
        if count == 0 {
            needs.inferred
        } else {
            needs.scaled.fits(count, lsb::quarter(count))
        }
    }

    /// The first of the layouts, which are in order of length, that says all by itself.
    #[inline(always)]
    pub(crate) fn shortest(
        &self,
        layouts: &'static [Layout],
        needs: &Needs,
    ) -> Option<&'static Layout> {
        if needs.changes != 0 {
            return None;
        }
        layouts.iter().find(|layout| {
            self.scaled_fits(needs, layout.timestamp.count)
                && self.ip_id_fits(needs, layout.ip_id.count)
                && self.sn_fits(needs, layout.sn.count)
                && layout.marker.count >= u8::from(self.fields().marker)
                && (layout.width() == Width::Seven || !needs.out_of_sequence)
                && layout.flags.count == 0
        })
    }

    /// A base header that holds the low bits of these values, as a left-aligned word.
    #[inline(always)]
    pub(crate) fn base(&self, layout: &Layout, sn: u32, timestamp: u32, ip_id: u32) -> u64 {
        layout.ones
            | layout.sn.put(sn)
            | layout.timestamp.put(timestamp)
            | layout.ip_id.put(ip_id)
            | layout.marker.put(self.fields().marker.into())
            | layout.crc.put(self.crc(layout.width()).into())
    }

    /// Writes a whole header in a layout that [`Self::shortest`] chose.
    #[inline(always)]
    pub(crate) fn write(&self, layout: &Layout, out: &mut Writer<'_>) -> PacketType {
        let (sn, ip_id) = (self.fields().sn.into(), self.ip_id_offset().into());
        out.leading(
            self.base(layout, sn, self.scaled_timestamp(), ip_id),
            layout.len,
        );
        self.write_irregular(out);
        layout.packet_type
    }

    #[inline(always)]
    pub(crate) fn write_ir(&self, out: &mut Writer<'_>) -> PacketType {
        match self.version {
            Version::V1 => v1::encode::ir(self, out),
            Version::V2 => v2::encode::ir(self, out),
        }
        PacketType::Ir
    }

    /// The fields that follow every compressed header unchanged.
    #[inline(always)]
    pub(crate) fn write_irregular(&self, out: &mut Writer<'_>) {
        if self.control.sends_ip_id(&self.datagram.stream.flow) {
            out.u16(self.fields().ip_id);
        }
        if self.control.checksum_used {
            out.u16(self.fields().checksum);
        }
    }

    /// The end of the static chain, which both families share: addresses, ports and SSRC.
    #[inline(always)]
    pub(crate) fn write_ends(&self, out: &mut Writer<'_>) {
        // The ports follow the addresses in the packet as they do in the chain.
        let Datagram { stream, packet, .. } = self.datagram;
        if stream.flow.ipv6 {
            out.put(&packet[8..44]);
        } else {
            out.put(&packet[12..24]);
        }
        if self.profile.is_rtp() {
            out.u32(stream.ssrc);
        }
    }
}
