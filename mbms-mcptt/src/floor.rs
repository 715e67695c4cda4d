//! Floor control messages (TS 24.380 8.2), as far as a broadcast has to understand them.

use crate::Id;
use crate::rtcp::{self, Builder, Error, Fields};

const NAME: &[u8; 4] = b"MCPT";
/// In the subtype: the sender wants a Floor Ack.
const ACK_BIT: u8 = 0x10;

const REQUEST: u8 = 0;
const TAKEN: u8 = 2;
const IDLE: u8 = 5;
const ACK: u8 = 10;
const RELEASE_MULTI_TALKER: u8 = 15;

const GRANTED_PARTY: u8 = 4;
const SEQUENCE_NUMBER: u8 = 8;
const SOURCE: u8 = 10;
const MESSAGE_TYPE: u8 = 12;
const SOURCE_PARTICIPATING: u16 = 1;

/// The messages that the MBMS leg tells apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Floor Request.
    Request,
    /// Floor Taken.
    Taken,
    /// Floor Idle.
    Idle,
    /// Floor Release Multi Talker.
    ReleaseMultiTalker,
    /// Any other, all of which go by unicast.
    Other,
}

/// A view of one message.
#[derive(Debug, Clone, Copy)]
pub struct Message<'a> {
    packet: &'a [u8],
    subtype: u8,
    ssrc: u32,
    fields: Fields<'a>,
}

impl<'a> Message<'a> {
    /// Reads one of [`rtcp::packets`].
    pub fn parse(packet: &'a [u8]) -> Result<Self, Error> {
        let (subtype, rest) = rtcp::open(packet)?;
        let (ssrc, fields) = rtcp::named(rest, NAME)?;
        Ok(Self {
            packet,
            subtype,
            ssrc,
            fields,
        })
    }

    /// What it is.
    pub fn kind(&self) -> Kind {
        match (self.subtype & !ACK_BIT, self.subtype) {
            (TAKEN, _) => Kind::Taken,
            (IDLE, _) => Kind::Idle,
            (_, REQUEST) => Kind::Request,
            (_, RELEASE_MULTI_TALKER) => Kind::ReleaseMultiTalker,
            _ => Kind::Other,
        }
    }

    /// The SSRC of its header.
    pub fn ssrc(&self) -> u32 {
        self.ssrc
    }

    /// The Message Sequence Number.
    pub fn sequence_number(&self) -> Option<u16> {
        let mut values = self.fields.all(SEQUENCE_NUMBER);
        values.find_map(|value| value.try_into().ok().map(u16::from_be_bytes))
    }

    /// The Granted Party's Identity.
    pub fn granted_party(&self) -> Option<Id> {
        let mut values = self.fields.all(GRANTED_PARTY);
        values.find_map(|value| str::from_utf8(value).ok()?.parse().ok())
    }

    /// The message as it goes on a subchannel: with this SSRC, and asking for no Floor Ack.
    pub fn for_broadcast(&self, ssrc: u32) -> Vec<u8> {
        let mut packet = self.packet.to_vec();
        packet[0] &= !ACK_BIT;
        packet[4..8].copy_from_slice(&ssrc.to_be_bytes());
        packet
    }

    /// The participating function's Floor Ack, if the message asks for one.
    pub fn acknowledgment(&self, ssrc: u32) -> Option<Vec<u8>> {
        (self.subtype & ACK_BIT != 0).then(|| {
            Builder::new(ACK, Some(ssrc), NAME)
                .field(SOURCE, &SOURCE_PARTICIPATING.to_be_bytes())
                .field(MESSAGE_TYPE, &[self.subtype & !ACK_BIT, 0])
                .finish()
        })
    }
}

/// A Floor Taken for `talker`, or without one a Floor Idle, as a controlling function sends them.
pub fn state(ssrc: u32, sequence_number: u16, talker: Option<&Id>) -> Vec<u8> {
    let builder = match talker {
        Some(id) => {
            Builder::new(TAKEN, Some(ssrc), NAME).field(GRANTED_PARTY, id.as_str().as_bytes())
        }
        None => Builder::new(IDLE, Some(ssrc), NAME),
    };
    builder
        .field(SEQUENCE_NUMBER, &sequence_number.to_be_bytes())
        .finish()
}
