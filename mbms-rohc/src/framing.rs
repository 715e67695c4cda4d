//! What surrounds every header: padding, feedback and the CID (RFC 5795 5.2).

use crate::{
    DecompressError, PacketType, crc,
    octets::{Reader, Result, Writer, require},
};

/// An IR without a dynamic chain; the lowest bit says that there is one.
pub(crate) const IR_STATIC: u8 = 0xfc;
pub(crate) const IR: u8 = 0xfd;
pub(crate) const IR_DYN: u8 = 0xf8;
/// With CID 0 this is a padding octet.
pub(crate) const ADD_CID: u8 = 0xe0;

pub(crate) const fn uses_large_cids(max_cid: u16) -> bool {
    max_cid > 15
}

/// Adds the CID to a header written without it. Returns how many octets that took.
#[inline(always)]
pub(crate) fn add_cid(header: &mut Writer<'_>, cid: u16, large: bool) -> usize {
    if !large {
        if cid != 0 {
            header.prepend(ADD_CID | cid as u8);
        }
        return usize::from(cid != 0);
    }
    let first = core::mem::replace(&mut header.written()[0], cid as u8);
    if cid > 0x7f {
        header.prepend(0x80 | (cid >> 8) as u8);
    }
    header.prepend(first);
    1 + usize::from(cid > 0x7f)
}

impl Writer<'_> {
    /// Completes the header of a compressing profile with its CID, and its CRC-8 if it has one.
    #[inline(always)]
    pub(crate) fn finish(&mut self, packet_type: PacketType, cid: u16, large: bool) -> &[u8] {
        let cid_len = add_cid(self, cid, large);
        let written = self.written();
        if matches!(packet_type, PacketType::Ir | PacketType::IrDyn) {
            written[cid_len + 2] = crc::crc8(written);
        }
        written
    }
}

/// A ROHC packet with its CID taken out.
#[derive(Clone, Copy)]
pub(crate) struct Frame<'a> {
    pub(crate) cid: u16,
    /// The octet that tells the packet's type.
    pub(crate) first: u8,
    /// What follows that octet and the CID.
    pub(crate) rest: &'a [u8],
    /// The packet from its Add-CID or first octet on, where an IR's CRC starts (RFC 4815 2.2).
    pub(crate) covered: &'a [u8],
    /// The length of the whole packet.
    pub(crate) len: usize,
}

impl<'a> Frame<'a> {
    /// RFC 5795 5.2.6. Feedback is skipped, since this end has no compressor to give it to.
    #[inline(always)]
    pub(crate) fn parse(packet: &'a [u8], large: bool) -> Result<Self> {
        let mut reader = Reader(packet);
        let (mut covered, mut first) = (reader.0, reader.u8()?);
        while let ADD_CID | 0xf0..=0xf7 = first {
            if first != ADD_CID {
                let size = first & 0x07;
                let size = if size == 0 { reader.u8()? } else { size };
                reader.take(size.into())?;
                if reader.0.is_empty() {
                    return Err(DecompressError::NoPayload);
                }
            }
            (covered, first) = (reader.0, reader.u8()?);
        }
        let mut cid = 0;
        if first & 0xf0 == ADD_CID {
            cid = u16::from(first & 0x0f);
            first = reader.u8()?;
            require(!large && !(ADD_CID..IR_DYN).contains(&first))?;
        }
        if first > IR {
            return Err(DecompressError::Unsupported);
        }
        if large {
            cid = reader.u8()?.into();
            if cid > 0x7f {
                require(cid < 0xc0)?;
                cid = (cid & 0x3f) << 8 | u16::from(reader.u8()?);
            }
        }
        Ok(Self {
            cid,
            first,
            rest: reader.0,
            covered,
            len: packet.len(),
        })
    }
}
