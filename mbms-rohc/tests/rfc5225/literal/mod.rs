//! A decoder of profiles 0x0101 and 0x0000 that is meant to be read beside the RFCs.
//!
//! It makes one attempt at each packet and repairs nothing, so it restores only what any
//! conformant decompressor would. This file is the framework, RFC 5795.

mod bits;
mod chains;
mod context;
mod formats;
mod methods;

use std::collections::BTreeMap;

use bits::{Bits, crc8, enforce};
use context::Context;
use methods::Reading;

/// A result, or the reason for discarding the packet.
pub(crate) type Outcome<T> = Result<T, &'static str>;

#[derive(Debug)]
pub(crate) struct Decoded {
    pub(crate) cid: u16,
    pub(crate) packet: Vec<u8>,
    pub(crate) format: &'static str,
    /// The optional parts that the header used.
    pub(crate) parts: Vec<&'static str>,
    /// Why another decompressor might read the header differently.
    pub(crate) doubt: Option<&'static str>,
}

#[derive(Clone)]
enum Association {
    Uncompressed,
    Rtp(Box<Context>),
}

#[derive(Clone)]
pub(crate) struct Decoder {
    large_cids: bool,
    contexts: BTreeMap<u16, Association>,
}

/// A packet with its CID taken out (5.2.1.3).
struct Framed<'a> {
    cid: u16,
    /// From the Add-CID octet or the type octet on.
    with_cid: &'a [u8],
    without_cid: Vec<u8>,
}

impl Decoder {
    pub(crate) fn new(max_cid: u16) -> Self {
        Self {
            large_cids: max_cid > 15,
            contexts: BTreeMap::new(),
        }
    }

    pub(crate) fn decode(&mut self, packet: &[u8], millis: u64) -> Outcome<Decoded> {
        let framed = self.unframe(packet)?;
        let known = self.contexts.get(&framed.cid);
        let (association, decoded) = match (&framed.without_cid[..], known) {
            ([0b1111_1100, 0x00, crc, packet @ ..], _) => {
                // 5.4.1: the CRC stops before its own octet.
                let covered = &framed.with_cid[..framed.with_cid.len() - packet.len() - 1];
                enforce(crc8(covered) == i64::from(*crc), "CRC-8")?;
                framed.uncompressed("IR", packet)
            }
            ([0b1111_1101, 0x01, ..], Some(Association::Rtp(old))) => framed.rtp(old, millis)?,
            ([0b1111_1101, 0x01, ..], _) => framed.rtp(&Context::default(), millis)?,
            ([0b1111_1100..=0b1111_1111, ..], _) => return Err("another profile, or a segment"),
            (_, Some(Association::Rtp(old))) => framed.rtp(old, millis)?,
            (packet, Some(Association::Uncompressed)) => framed.uncompressed("Normal", packet),
            (_, None) => return Err("no context"),
        };
        self.contexts.insert(framed.cid, association);
        Ok(decoded)
    }

    fn unframe<'a>(&self, packet: &'a [u8]) -> Outcome<Framed<'a>> {
        let mut bits = Bits::new(packet);
        while bits.discriminator("11100000") {}
        // Feedback, 5.2.4.1.
        while bits.discriminator("11110") {
            let size = match bits.irregular(3)? {
                0 => bits.irregular(8)?,
                code => code,
            };
            bits.octets(size as usize)?;
        }
        let with_cid = bits.rest();
        let mut cid = 0;
        if !self.large_cids && bits.discriminator("1110") {
            cid = bits.irregular(4)?;
        }
        let mut without_cid = bits.octets(1)?;
        if self.large_cids {
            cid = if bits.discriminator("0") {
                bits.irregular(7)?
            } else {
                enforce(bits.discriminator("10"), "a CID of more than two octets")?;
                bits.irregular(14)?
            };
        }
        without_cid.extend(bits.rest());
        Ok(Framed {
            cid: cid as u16,
            with_cid,
            without_cid,
        })
    }
}

impl Framed<'_> {
    fn uncompressed(&self, format: &'static str, packet: &[u8]) -> (Association, Decoded) {
        let decoded = Decoded {
            cid: self.cid,
            packet: packet.to_vec(),
            format,
            parts: vec!["0x0000"],
            doubt: None,
        };
        (Association::Uncompressed, decoded)
    }

    fn rtp(&self, reference: &Context, millis: u64) -> Outcome<(Association, Decoded)> {
        let mut reading = Reading {
            bits: Bits::new(&self.without_cid),
            reference,
            new: reference.clone(),
            parts: Vec::new(),
            doubt: None,
        };
        reading.new.arrival_millis = millis as i64;
        let (format, crc) = if reading.bits.discriminator("11111101") {
            self.ir(&mut reading)?;
            ("IR", None)
        } else {
            let (format, crc) = reading.co_header()?;
            (format, Some(crc))
        };
        let payload = reading.bits.rest();
        let mut packet = reading.new.uncompressed(payload.len());
        if let Some(crc) = crc {
            crc.verify(&packet)?;
        }
        packet.extend(payload);
        let decoded = Decoded {
            cid: self.cid,
            packet,
            format,
            parts: reading.parts,
            doubt: reading.doubt,
        };
        Ok((Association::Rtp(Box::new(reading.new)), decoded))
    }

    /// RFC 5225 6.8.1, after the type octet.
    fn ir(&self, reading: &mut Reading) -> Outcome<()> {
        let position = |reading: &Reading| self.with_cid.len() - reading.bits.rest().len();
        let _profile = reading.bits.irregular(8)?;
        let crc_position = position(reading);
        let crc = reading.bits.irregular(8)?;
        reading.static_chain()?;
        reading.dynamic_chain()?;
        let mut covered = self.with_cid[..position(reading)].to_vec();
        covered[crc_position] = 0;
        enforce(crc8(&covered) == crc, "CRC-8")
    }
}
