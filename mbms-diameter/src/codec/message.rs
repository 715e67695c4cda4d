//! The message header (RFC 6733 3).

use bytes::{Buf, Bytes};
use ring::digest;

use super::dictionary::{
    DESTINATION_HOST, DESTINATION_REALM, DRMP, ORIGIN_HOST, ORIGIN_REALM, PROXY_INFO,
    RESTART_COUNTER, ROUTE_RECORD, SESSION_ID,
};
use super::{Avps, Fault, Group, ResultCode, Value};

/// The longest message that is read. 4,096 cells take 29 kB, and 1,000 ROHC flows about 150 kB.
pub const MAX_MESSAGE_LEN: usize = 1 << 20;

pub(crate) const HEADER_LEN: usize = 20;
const VERSION: u8 = 1;
const LOW_24_BITS: u32 = 0x00ff_ffff;
const FLAG_REQUEST: u8 = 0x80;
const FLAG_PROXIABLE: u8 = 0x40;
const FLAG_ERROR: u8 = 0x20;
const FLAG_RETRANSMITTED: u8 = 0x10;

/// A request or an answer.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Message {
    flags: u8,
    pub(crate) command: u32,
    pub(crate) application: u32,
    pub(crate) hop_by_hop: u32,
    pub(crate) end_to_end: u32,
    pub(crate) avps: Avps,
}

/// A message that could not be read to its end.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{fault}")]
pub struct Malformed {
    /// What came before the fault, which is enough to answer.
    pub(crate) readable: Message,
    pub(crate) fault: Fault,
}

impl Message {
    /// Reads one whole message.
    pub fn decode(frame: Bytes) -> Result<Self, Box<Malformed>> {
        let mut message = Self::default();
        match message.read(frame) {
            Ok(()) => Ok(message),
            Err(fault) => Err(Box::new(Malformed {
                readable: message,
                fault,
            })),
        }
    }

    fn read(&mut self, mut frame: Bytes) -> Result<(), Fault> {
        let wrong_length = || Fault::new(ResultCode::INVALID_MESSAGE_LENGTH, "the length is wrong");
        let header = *frame.first_chunk().ok_or_else(wrong_length)?;
        *self = Self::from_header(&header);
        if Self::announced_len(&header, MAX_MESSAGE_LEN)? != frame.len() {
            return Err(wrong_length());
        }
        frame.advance(HEADER_LEN);
        self.avps.read(frame)
    }

    pub(crate) fn from_header(header: &[u8; HEADER_LEN]) -> Self {
        let mut words = &header[4..];
        Self {
            flags: header[4],
            command: words.get_u32() & LOW_24_BITS,
            application: words.get_u32(),
            hop_by_hop: words.get_u32(),
            end_to_end: words.get_u32(),
            avps: Avps::default(),
        }
    }

    /// After a fault here, the stream cannot be split into messages any more.
    pub(crate) fn announced_len(header: &[u8; HEADER_LEN], limit: usize) -> Result<usize, Fault> {
        let len = ((&header[..]).get_u32() & LOW_24_BITS) as usize;
        if header[0] != VERSION {
            Err(Fault::new(
                ResultCode::UNSUPPORTED_VERSION,
                "the version is not 1",
            ))
        } else if !(HEADER_LEN..=limit).contains(&len) || !len.is_multiple_of(4) {
            let rule =
                format!("a length of {len} is no multiple of 4 from {HEADER_LEN} to {limit}");
            Err(Fault::new(ResultCode::INVALID_MESSAGE_LENGTH, rule))
        } else {
            Ok(len)
        }
    }

    /// The wire form.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![0; 4];
        out.extend((u32::from(self.flags) << 24 | self.command).to_be_bytes());
        for word in [self.application, self.hop_by_hop, self.end_to_end] {
            out.extend(word.to_be_bytes());
        }
        self.avps.encode(&mut out);
        let first_word = u32::from(VERSION) << 24 | out.len() as u32 & LOW_24_BITS;
        out[..4].copy_from_slice(&first_word.to_be_bytes());
        out
    }

    /// A request. Those of the base protocol, application 0, are not proxiable.
    pub(crate) fn request(application: u32, command: u32, end_to_end: u32, avps: Avps) -> Self {
        let flags = FLAG_REQUEST | if application == 0 { 0 } else { FLAG_PROXIABLE };
        Self {
            flags,
            command,
            application,
            hop_by_hop: 0,
            end_to_end,
            avps,
        }
    }

    /// The answer to this request, with its Session-Id and Proxy-Info (RFC 6733 6.2).
    pub(crate) fn answer(&self, code: ResultCode, body: Avps) -> Self {
        let session: Avps = self.avps.all(&SESSION_ID).take(1).cloned().collect();
        let proxies = self.avps.all(&PROXY_INFO).cloned().collect();
        let error = if code.is_protocol_error() {
            FLAG_ERROR
        } else {
            0
        };
        Self {
            flags: self.flags & FLAG_PROXIABLE | error,
            avps: session.then(code.to_avps()).then(body).then(proxies),
            ..*self
        }
    }

    /// Marks this request as a repeat of the one with that End-to-End Identifier.
    pub fn retransmits(&mut self, end_to_end: u32) {
        self.flags |= FLAG_RETRANSMITTED;
        self.end_to_end = end_to_end;
    }

    pub(crate) fn is_request(&self) -> bool {
        self.flags & FLAG_REQUEST != 0
    }

    pub(crate) fn has_error_bit(&self) -> bool {
        self.flags & FLAG_ERROR != 0
    }

    /// The End-to-End Identifier.
    pub fn end_to_end(&self) -> u32 {
        self.end_to_end
    }

    /// The command code.
    pub fn command(&self) -> u32 {
        self.command
    }

    /// The AVPs.
    pub fn avps(&self) -> &Avps {
        &self.avps
    }

    /// The typed body of a request, or of a successful answer; else the fault that it reports.
    pub fn body<G: Group>(&self) -> Result<G, Fault> {
        match (!self.is_request())
            .then(|| Fault::of(&self.avps))
            .flatten()
        {
            Some(fault) => Err(fault),
            None => G::from_avps(&self.avps),
        }
    }

    /// The Session-Id.
    pub fn session_id(&self) -> Option<String> {
        self.avps.peek(&SESSION_ID)
    }

    /// The Origin-Host.
    pub fn origin_host(&self) -> Option<String> {
        self.avps.peek(&ORIGIN_HOST)
    }

    /// The Origin-Realm.
    pub fn origin_realm(&self) -> Option<String> {
        self.avps.peek(&ORIGIN_REALM)
    }

    /// The Restart-Counter, which error answers can hold too.
    pub fn restart_counter(&self) -> Option<u32> {
        self.avps.peek(&RESTART_COUNTER)
    }

    /// Each Route-Record: the node that sent the request first, then the agents but the last.
    pub fn route(&self) -> Vec<String> {
        let records = self.avps.all(&ROUTE_RECORD);
        records
            .map(|avp| String::decode(avp).unwrap_or_default())
            .collect()
    }

    /// Equal for a request and its retransmissions, whichever way they came.
    ///
    /// RFC 6733 5.5.4 needs only Origin-Host and the End-to-End Identifier. The content counts
    /// as well, so that a client that reuses identifiers never gets another request's answer.
    pub fn fingerprint(&self) -> [u8; 16] {
        let of_the_way = [
            &ROUTE_RECORD,
            &PROXY_INFO,
            &DESTINATION_HOST,
            &DESTINATION_REALM,
            &DRMP,
        ];
        let mut content = [self.command, self.end_to_end]
            .map(u32::to_be_bytes)
            .concat();
        for avp in self.avps.iter() {
            if !of_the_way.iter().any(|definition| avp.is(definition)) {
                avp.write(&mut content);
            }
        }
        let digest = digest::digest(&digest::SHA256, &content);
        std::array::from_fn(|index| digest.as_ref()[index])
    }
}
