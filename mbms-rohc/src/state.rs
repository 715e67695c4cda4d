//! What a decompressor knows of a stream, and how received bits move it on.

use crate::{
    DecompressError, PacketType, Profile, Version,
    control::{Control, IpId},
    crc::Width,
    csrc::{Csrc, ListMemory},
    header::{Fields, Stream, UDP},
    layout::Layout,
    lsb::{self, Bits},
    octets::{Reader, Result, require},
};

/// The last header of a stream, and the control fields in force.
#[derive(Debug, Clone)]
#[repr(C)]
pub(crate) struct State {
    pub(crate) version: Version,
    pub(crate) profile: Profile,
    pub(crate) stream: Stream,
    pub(crate) fields: Fields,
    pub(crate) control: Control,
    pub(crate) csrc: Csrc,
    pub(crate) lists: ListMemory,
}

/// The fields of a compressed header that need a reference.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Received {
    pub(crate) packet_type: PacketType,
    pub(crate) width: Width,
    pub(crate) crc: u8,
    pub(crate) marker: bool,
    pub(crate) sn: Bits,
    pub(crate) timestamp: Bits,
    pub(crate) scaled: bool,
    pub(crate) ip_id_offset: Bits,
    /// The IP-ID itself, which overrides the offset.
    pub(crate) ip_id: Option<u16>,
}

impl Received {
    /// A header with a CRC-7 whose fields are yet to be read.
    pub(crate) fn new(packet_type: PacketType, crc: u8) -> Self {
        Self {
            packet_type,
            width: Width::Seven,
            crc,
            marker: false,
            sn: Bits::default(),
            timestamp: Bits::default(),
            scaled: true,
            ip_id_offset: Bits::default(),
            ip_id: None,
        }
    }

    #[inline]
    pub(crate) fn from_base(layout: &Layout, word: u64) -> Self {
        Self {
            width: layout.width(),
            marker: layout.marker.get(word).value != 0,
            sn: layout.sn.get(word),
            timestamp: layout.timestamp.get(word),
            ip_id_offset: layout.ip_id.get(word),
            ..Self::new(layout.packet_type, layout.crc.get(word).value as u8)
        }
    }
}

impl State {
    /// A state before its first IR. The stride is that of RFC 3095 5.7.5.2; a ROHCv2 IR sets it.
    pub(crate) fn new(version: Version, profile: Profile) -> Self {
        Self {
            version,
            profile,
            stream: Stream::default(),
            fields: Fields::default(),
            control: Control::new(profile.is_rtp().into(), IpId::Random),
            csrc: Csrc::default(),
            lists: ListMemory::default(),
        }
    }

    /// The CSRCs, in a profile that has an RTP header.
    pub(crate) fn rtp_csrc(&self) -> Option<&[u8]> {
        self.profile.is_rtp().then(|| self.csrc.octets())
    }

    /// The end of the static chain, which both families share: protocol, addresses, ports, SSRC.
    #[inline]
    pub(crate) fn read_ends(&mut self, ipv6: bool, reader: &mut Reader<'_>) -> Result<()> {
        if reader.u8()? != UDP {
            return Err(DecompressError::Unsupported);
        }
        let stream = &mut self.stream;
        if ipv6 {
            stream.flow.set_addresses(&reader.array::<32>()?);
        } else {
            stream.flow.set_addresses(&reader.array::<8>()?);
        }
        stream.flow.ports = reader.array()?;
        stream.ssrc = if self.profile.is_rtp() {
            reader.u32()?
        } else {
            0
        };
        Ok(())
    }

    /// The UDP checksum of a dynamic chain, which also says whether later packets carry one.
    pub(crate) fn read_checksum(&mut self, reader: &mut Reader<'_>) -> Result<()> {
        self.fields.checksum = reader.u16()?;
        self.control.checksum_used = self.fields.checksum != 0;
        Ok(())
    }

    /// Decodes the received bits against the last header, and reads the irregular fields that end
    /// the header. `elapsed` is the nanoseconds since the last header arrived.
    #[inline]
    pub(crate) fn advance(
        &mut self,
        received: &Received,
        elapsed: u64,
        reader: &mut Reader<'_>,
    ) -> Result<()> {
        let Self {
            fields, control, ..
        } = *self;
        let p = lsb::sn_offset(self.profile, control.reorder_ratio, received.sn.count);
        let sn = received.sn.decode(fields.sn.into(), p) as u16;
        let mut next = control.advanced(&fields, (sn.wrapping_sub(fields.sn) as i16).into());
        next.marker = received.marker;
        if received.timestamp.count > 0 {
            next.timestamp = self.timestamp(received, elapsed)?;
        }
        let offset = received.ip_id_offset;
        if control.sends_ip_id(&self.stream.flow) {
            next.ip_id = reader.u16()?;
        } else if control.ip_id == IpId::Zero {
            next.ip_id = 0;
        } else if let Some(ip_id) = received.ip_id {
            next.ip_id = ip_id;
        } else if control.ip_id.is_sequential() && offset.count > 0 {
            let reference = control.ip_id.offset(fields.ip_id, fields.sn);
            let offset = offset.decode(
                reference.into(),
                lsb::ip_id_offset(self.version, offset.count),
            );
            next.ip_id = control.ip_id.ordered(sn.wrapping_add(offset as u16));
        }
        next.checksum = if control.checksum_used {
            reader.u16()?
        } else {
            0
        };
        self.fields = next;
        Ok(())
    }

    /// Scaled value and offset are derived from the last timestamp each time, so an unscaled
    /// timestamp always renews them (RFC 4815 4.5).
    fn timestamp(&self, received: &Received, elapsed: u64) -> Result<u32> {
        let (bits, last, stride) = (
            received.timestamp,
            self.fields.timestamp,
            self.control.stride,
        );
        if !received.scaled {
            return Ok(bits.decode(last, lsb::quarter(bits.count)));
        }
        require(stride != 0)?;
        // Timer-based compression moves the reference on by the clock (RFC 4815 4.3).
        let (ahead, p) = match elapsed.checked_div(u64::from(self.control.time_stride) * 1_000_000)
        {
            Some(strides) => (strides as u32, (1 << (bits.count - 1)) - 1),
            None => (0, lsb::quarter(bits.count)),
        };
        let scaled = bits.decode((last / stride).wrapping_add(ahead), p);
        Ok(scaled.wrapping_mul(stride).wrapping_add(last % stride))
    }
}
