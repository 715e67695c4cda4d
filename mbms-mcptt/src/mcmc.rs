//! MBMS subchannel control messages (TS 24.380 8.4).

use std::net::{IpAddr, SocketAddr};

use crate::rtcp::{self, Builder, Error, Fields};
use crate::{Id, Tmgi};

const NAME: &[u8; 4] = b"MCMC";

const MAP: u8 = 0;
const UNMAP: u8 = 1;
const PAGING: u8 = 2;
const BEARER_ANNOUNCEMENT: u8 = 3;

const SUBCHANNEL: u8 = 0;
const TMGI: u8 = 1;
const GROUP: u8 = 2;
const MONITORING: u8 = 3;

/// One message. Each `ssrc` is that of the general purpose subchannel.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are named as in the specification")]
pub enum Message {
    /// Map Group To Bearer: a conversation is on this subchannel.
    Map {
        ssrc: u32,
        group: Id,
        tmgi: Tmgi,
        subchannel: Subchannel,
    },
    /// Unmap Group To Bearer: the conversation has ended.
    Unmap { ssrc: u32, group: Id },
    /// Application Paging: the conversation goes on by unicast.
    Paging { ssrc: u32, group: Id },
    /// Bearer Announcement: start or stop monitoring a bearer.
    BearerAnnouncement {
        tmgi: Tmgi,
        alternatives: Vec<Tmgi>,
        monitoring: Option<bool>,
    },
}

/// The MBMS Subchannel field.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Subchannel {
    /// The number, 1 to 15, of the announcement's `m=audio` line.
    pub audio_line: u8,
    /// The multicast address and port of the media.
    pub media: SocketAddr,
    /// Floor control's own port at that address. Without one it shares the media's.
    pub floor: Option<FloorPort>,
    /// The SSRC of the conversation's floor control. The published layout has none.
    pub floor_ssrc: Option<u32>,
}

/// A subchannel for floor control alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FloorPort {
    /// The number, 1 to 15, of the announcement's `m=application` line.
    pub line: u8,
    /// The UDP port.
    pub port: u16,
}

impl Message {
    /// Reads one of [`rtcp::packets`].
    pub fn parse(packet: &[u8]) -> Result<Self, Error> {
        let (subtype, rest) = rtcp::open(packet)?;
        if subtype == BEARER_ANNOUNCEMENT {
            // It is drawn without an SSRC, but a sender may well give it one like the others.
            let fields = match rtcp::named(rest, NAME) {
                Ok((_, fields)) => fields,
                Err(_) => Fields(rest.strip_prefix(NAME).ok_or(Error::Unknown)?),
            };
            let mut tmgis = fields.all(TMGI).map(Tmgi::from_octets);
            return Ok(Self::BearerAnnouncement {
                tmgi: tmgis.next().flatten().ok_or(Error::Missing("TMGI"))?,
                alternatives: tmgis.flatten().collect(),
                monitoring: fields.all(MONITORING).find_map(|value| match value {
                    [state @ (0 | 1), ..] => Some(*state == 1),
                    _ => None,
                }),
            });
        }
        let (ssrc, fields) = rtcp::named(rest, NAME)?;
        let group = fields.all(GROUP).find_map(|value| {
            // C programs are apt to count the terminating NUL.
            let text = str::from_utf8(value).ok()?;
            text.trim_end_matches('\0').parse().ok()
        });
        let group = group.ok_or(Error::Missing("MCPTT Group ID"));
        match subtype {
            MAP => Ok(Self::Map {
                ssrc,
                group: group?,
                tmgi: (fields.all(TMGI).find_map(Tmgi::from_octets))
                    .ok_or(Error::Missing("TMGI"))?,
                subchannel: (fields.all(SUBCHANNEL).find_map(Subchannel::parse))
                    .ok_or(Error::Missing("MBMS Subchannel"))?,
            }),
            UNMAP => group.map(|group| Self::Unmap { ssrc, group }),
            PAGING => group.map(|group| Self::Paging { ssrc, group }),
            _ => Err(Error::Unknown),
        }
    }

    /// The RTCP packet.
    pub fn to_bytes(&self) -> Vec<u8> {
        let about = |subtype, ssrc: &u32, group: &Id| {
            Builder::new(subtype, Some(*ssrc), NAME).field(GROUP, group.as_str().as_bytes())
        };
        let builder = match self {
            Self::Map {
                ssrc,
                group,
                tmgi,
                subchannel,
            } => about(MAP, ssrc, group)
                .field(TMGI, &tmgi.octets())
                .field(SUBCHANNEL, &subchannel.octets()),
            Self::Unmap { ssrc, group } => about(UNMAP, ssrc, group),
            Self::Paging { ssrc, group } => about(PAGING, ssrc, group),
            Self::BearerAnnouncement {
                tmgi,
                alternatives,
                monitoring,
            } => {
                let mut builder = Builder::new(BEARER_ANNOUNCEMENT, None, NAME);
                for tmgi in std::iter::once(tmgi).chain(alternatives) {
                    builder = builder.field(TMGI, &tmgi.octets());
                }
                match monitoring {
                    Some(active) => builder.field(MONITORING, &[u8::from(*active)]),
                    None => builder,
                }
            }
        };
        builder.finish()
    }
}

impl Subchannel {
    /// Where the conversation's floor control, Unmap and Application Paging go.
    pub fn control(&self) -> SocketAddr {
        let port = self.floor.map_or(self.media.port(), |floor| floor.port);
        SocketAddr::new(self.media.ip(), port)
    }

    fn parse(value: &[u8]) -> Option<Self> {
        let (&[lines, version], rest) = value.split_first_chunk()?;
        let (words, address): (_, IpAddr) = match version >> 4 {
            0 => (rest.split_last_chunk::<4>()).map(|(words, ip)| (words, (*ip).into()))?,
            1 => (rest.split_last_chunk::<16>()).map(|(words, ip)| (words, (*ip).into()))?,
            _ => return None,
        };
        let (words, []) = words.as_chunks() else {
            return None;
        };
        let port = |word: &[u8; 4]| u16::try_from(u32::from_be_bytes(*word)).ok();
        let (floor, words) = match (lines & 0x0f, words) {
            (0, words) => (None, words),
            (line, [first, words @ ..]) => {
                let port = port(first)?;
                (Some(FloorPort { line, port }), words)
            }
            _ => return None,
        };
        // Nothing but the number of words tells the two layouts apart.
        let (floor_ssrc, media_port) = match words {
            [media_port] => (None, media_port),
            [ssrc, media_port] => (Some(u32::from_be_bytes(*ssrc)), media_port),
            _ => return None,
        };
        Some(Self {
            audio_line: lines >> 4,
            media: SocketAddr::new(address, port(media_port)?),
            floor,
            floor_ssrc,
        })
    }

    fn octets(&self) -> Vec<u8> {
        let floor_line = self.floor.map_or(0, |floor| floor.line & 0x0f);
        let version = u8::from(self.media.is_ipv6());
        let mut value = vec![self.audio_line << 4 | floor_line, version << 4];
        let words = [
            self.floor.map(|floor| floor.port.into()),
            self.floor_ssrc,
            Some(self.media.port().into()),
        ];
        value.extend(words.into_iter().flatten().flat_map(u32::to_be_bytes));
        match self.media.ip() {
            IpAddr::V4(address) => value.extend(address.octets()),
            IpAddr::V6(address) => value.extend(address.octets()),
        }
        value
    }
}
