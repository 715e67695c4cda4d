//! The RTCP APP packet and its fields, which all media plane control shares (TS 24.380 8.1).

const VERSION: u8 = 0x80;
const PADDING: u8 = 0x20;
const SUBTYPE: u8 = 0x1f;
const APP: u8 = 204;
/// From this id on, a field's length takes two octets.
const FIRST_LONG_FIELD: u8 = 192;

/// Why a message cannot be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It is no RTCP, or ends before its length says.
    #[error("the packet is no whole RTCP packet")]
    NotRtcp,
    /// It has another packet type, name or subtype. Such messages are to be ignored.
    #[error("the message is of an unknown kind")]
    Unknown,
    /// A mandatory field is absent or broken.
    #[error("the message lacks a valid {0} field")]
    Missing(&'static str),
}

/// Whether a datagram on a port shared with RTP is RTCP (RFC 5761 4).
pub fn is_rtcp(datagram: &[u8]) -> bool {
    matches!(datagram, [0x80..=0xbf, 192..=223, ..])
}

/// The packets of a datagram. Whatever cannot be framed comes last, as one.
pub fn packets(mut datagram: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = stated_len(datagram).unwrap_or(datagram.len());
        let packet = datagram.split_off(..len.min(datagram.len()))?;
        (!packet.is_empty()).then_some(packet)
    })
}

fn stated_len(packet: &[u8]) -> Option<usize> {
    let &[_, _, high, low] = packet.first_chunk().filter(|_| is_rtcp(packet))?;
    Some(4 * (1 + usize::from(u16::from_be_bytes([high, low]))))
}

/// The subtype of an APP packet, and what follows its first word.
pub(crate) fn open(packet: &[u8]) -> Result<(u8, &[u8]), Error> {
    if stated_len(packet) != Some(packet.len()) {
        return Err(Error::NotRtcp);
    } else if packet[1] != APP {
        return Err(Error::Unknown);
    }
    let padded = packet[0] & PADDING != 0;
    let padding = if padded { packet[packet.len() - 1] } else { 0 };
    let end = packet.len().saturating_sub(padding.into());
    let rest = packet.get(4..end).ok_or(Error::NotRtcp)?;
    Ok((packet[0] & SUBTYPE, rest))
}

/// The SSRC and the fields of what [`open`] gave, if the name is `name`.
pub(crate) fn named<'a>(rest: &'a [u8], name: &[u8; 4]) -> Result<(u32, Fields<'a>), Error> {
    let (ssrc, rest) = rest.split_first_chunk().ok_or(Error::NotRtcp)?;
    let fields = rest.strip_prefix(name).ok_or(Error::Unknown)?;
    Ok((u32::from_be_bytes(*ssrc), Fields(fields)))
}

/// Each field's id and value, up to the first that is cut short.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Fields<'a>(pub(crate) &'a [u8]);

impl<'a> Fields<'a> {
    pub(crate) fn all(self, wanted: u8) -> impl Iterator<Item = &'a [u8]> {
        let mut rest = self.0;
        let each = std::iter::from_fn(move || {
            let (id, start, len) = match *rest {
                [id @ FIRST_LONG_FIELD..=u8::MAX, high, low, ..] => {
                    (id, 3, u16::from_be_bytes([high, low]))
                }
                [id @ 0..FIRST_LONG_FIELD, len, ..] => (id, 2, len.into()),
                _ => return None,
            };
            let end = start + usize::from(len);
            let value = rest.get(start..end)?;
            rest = rest.get(end.next_multiple_of(4)..).unwrap_or_default();
            Some((id, value))
        });
        each.filter(move |(id, _)| *id == wanted)
            .map(|(_, value)| value)
    }
}

/// Builds one APP packet.
pub(crate) struct Builder(Vec<u8>);

impl Builder {
    pub(crate) fn new(subtype: u8, ssrc: Option<u32>, name: &[u8; 4]) -> Self {
        let mut packet = vec![VERSION | subtype & SUBTYPE, APP, 0, 0];
        packet.extend(ssrc.into_iter().flat_map(u32::to_be_bytes));
        packet.extend(name);
        Self(packet)
    }

    /// The caller's types keep `value` within 255 octets.
    pub(crate) fn field(mut self, id: u8, value: &[u8]) -> Self {
        self.0.extend([id, value.len() as u8]);
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub(crate) fn finish(mut self) -> Vec<u8> {
        let words = (self.0.len() / 4 - 1) as u16;
        self.0[2..4].copy_from_slice(&words.to_be_bytes());
        self.0
    }
}
