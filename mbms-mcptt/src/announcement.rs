//! The MBMS bearer announcement (TS 24.379 14.2.2).

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::xml::{self, Element, INFO, USAGE, leaves, nest};
use crate::{BadBody, Body, Id, Mikey, Tmgi, sdp};

/// The media line of audio that shares its port with floor control. A Map message names these
/// lines to all users at once, so every announcement has them in the same places.
pub const SHARED_AUDIO_LINE: u8 = 1;
/// The media line of audio alone.
pub const AUDIO_LINE: u8 = 2;
/// The media line of floor control alone.
pub const FLOOR_LINE: u8 = 3;

/// RFC 5795 5.1.2, for an announcement that names none.
const DEFAULT_MAX_CID: u16 = 15;
const MAX_CIDS: std::ops::RangeInclusive<u16> = 1..=16383;

/// What one user is told.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Announcement {
    /// The user's MCPTT ID.
    pub user: Option<Id>,
    /// The bearers that are announced or cancelled.
    pub bearers: Vec<Bearer>,
    /// A MuSiK for the user. It is written, but not read.
    pub musik: Option<MusikDownload>,
}

/// One `<announcement>` element.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Bearer {
    /// Its TMGI.
    pub tmgi: Tmgi,
    /// Its QoS class.
    pub qci: Option<u32>,
    /// Its frequency.
    pub frequency: Option<u32>,
    /// Where it is broadcast. Without any, the bearer is cancelled.
    pub service_areas: Vec<u16>,
    /// The general purpose subchannel, if it carries one.
    pub general_purpose: Option<GeneralPurpose>,
    /// Whether the client is to report that the bearer is being suspended.
    pub report_suspension: Option<bool>,
    /// MAX_CID, if it uses ROHC.
    pub rohc_max_cid: Option<u16>,
}

/// A general purpose subchannel.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct GeneralPurpose {
    /// Its multicast address and port.
    pub address: SocketAddr,
    /// The SSRC of its messages. TS 24.379 has no place for it: `a=ssrc` is our extension.
    pub ssrc: Option<u32>,
    /// The MSCCK, encrypted for the user.
    pub key_management: Option<Mikey>,
}

impl GeneralPurpose {
    /// The TTL of the packets on a bearer.
    pub const TTL: u8 = 64;
}

/// How the audio lines describe the voice, which is AMR-WB.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Audio {
    /// The RTP payload type.
    pub payload_type: u8,
    /// The format's parameters. Like an id, they are one line of text.
    pub fmtp: Option<Id>,
    /// Whether the voice is SRTP.
    pub srtp: bool,
}

impl Default for Audio {
    fn default() -> Self {
        Self {
            payload_type: 97,
            fmtp: None,
            srtp: false,
        }
    }
}

/// The MuSiK download elements (TS 24.379 F.2.3), and the key that they are about.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MusikDownload {
    /// Which of the two elements.
    pub kind: MusikKind,
    /// The groups that it lists.
    #[serde(default)]
    pub groups: Vec<Id>,
    /// The MuSiK, encrypted for the user.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mikey: Option<Mikey>,
}

/// Whether a MuSiK is the user's default, or is for certain groups.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MusikKind {
    /// `<mbms-defaultMuSiK-download>`.
    Default,
    /// `<mbms-explicitMuSiK-download>`.
    Explicit,
}

impl Announcement {
    /// The body of the SIP MESSAGE. `is_ipv6` is about the subchannels that Map messages will name.
    pub fn to_body(&self, audio: &Audio, is_ipv6: bool) -> Body {
        let (mut subchannels, mut elements) = (Vec::new(), String::new());
        for bearer in &self.bearers {
            subchannels.extend(&bearer.general_purpose);
            elements += &bearer.write(sdp::FIXED_LINES + subchannels.len());
        }
        elements += &leaves("version", [1]);
        if let Some(MusikDownload { kind, groups, .. }) = &self.musik {
            let name = match kind {
                MusikKind::Default => "mbms-defaultMuSiK-download",
                MusikKind::Explicit => "mbms-explicitMuSiK-download",
            };
            elements += &nest("anyExt", &nest(name, &leaves("group", groups)));
        }
        let (sdp, usage) = (
            sdp::write(audio, is_ipv6, &subchannels),
            USAGE.write(&elements),
        );
        let info = self.user.as_ref().map(xml::write_user);
        let mikey = self.musik.as_ref().and_then(|musik| musik.mikey.as_ref());
        let render = "Content-Disposition: render\r\n";
        let mut parts = vec![
            (sdp::CONTENT_TYPE, render, sdp.as_bytes()),
            (USAGE.content_type, "", usage.as_bytes()),
        ];
        parts.extend((info.iter()).map(|info| (INFO.content_type, "", info.as_bytes())));
        parts.extend(mikey.map(|message| ("application/mikey", "", message.octets())));
        Body::of_parts(&parts)
    }

    /// Reads the body of a SIP MESSAGE.
    pub fn from_body(body: &Body) -> Result<Self, BadBody> {
        let sdp = String::from_utf8_lossy(body.part(sdp::CONTENT_TYPE).unwrap_or_default());
        let bearers = USAGE.read(body, |root| {
            let elements = root.children("announcement");
            elements.map(|it| Bearer::read(it, &sdp)).collect()
        })?;
        Ok(Self {
            user: xml::read_user(body)?,
            bearers,
            musik: None,
        })
    }
}

impl Bearer {
    /// The element that cancels a bearer.
    pub fn cancelled(tmgi: Tmgi) -> Self {
        Self {
            tmgi,
            qci: None,
            frequency: None,
            service_areas: Vec::new(),
            general_purpose: None,
            report_suspension: None,
            rohc_max_cid: None,
        }
    }

    /// `line` is the media line of its general purpose subchannel, if it has one.
    fn write(&self, line: usize) -> String {
        let areas = self.service_areas.iter().map(|code| format!("{code:04x}"));
        let areas = match leaves("mbms-service-area-id", areas) {
            none if none.is_empty() => none,
            ids => nest("mbms-service-areas", &ids),
        };
        let rohc = self.rohc_max_cid.map(|max_cid| {
            let max_cid = leaves("max-cid", [max_cid]);
            nest("anyExt", &format!("<mcptt-mbms-rohc/>{max_cid}"))
        });
        let children = [
            leaves("TMGI", [self.tmgi]),
            leaves("QCI", self.qci),
            leaves("frequency", self.frequency),
            areas,
            leaves("GPMS", self.general_purpose.as_ref().map(|_| line)),
            leaves("report-suspension", self.report_suspension),
            rohc.unwrap_or_default(),
        ];
        nest("announcement", &children.concat())
    }

    fn read(element: Element<'_>, sdp: &str) -> Result<Self, BadBody> {
        let lists = element.children("mbms-service-areas");
        let areas = lists.flat_map(|list| list.children("mbms-service-area-id"));
        let areas = areas.map(|id| {
            u16::from_str_radix(&id.text(), 16)
                .map_err(|_| BadBody::malformed("a service area id is not valid"))
        });
        let general_purpose = element.optional("GPMS")?.map(|line| {
            sdp::general_purpose(sdp, line)
                .ok_or_else(|| BadBody::malformed("GPMS names no usable media line"))
        });
        let mut extensions = element.children("anyExt");
        let rohc = extensions.find(|it| it.child("mcptt-mbms-rohc").is_some());
        let max_cid = rohc.map(|it| it.optional("max-cid")).transpose()?;
        let rohc_max_cid = max_cid.map(|stated| stated.unwrap_or(DEFAULT_MAX_CID));
        if rohc_max_cid.is_some_and(|max_cid| !MAX_CIDS.contains(&max_cid)) {
            return Err(BadBody::malformed("max-cid must be 1 to 16383"));
        }
        Ok(Self {
            tmgi: (element.optional("TMGI")?)
                .ok_or_else(|| BadBody::malformed("an announcement has no TMGI"))?,
            qci: element.optional("QCI")?,
            frequency: element.optional("frequency")?,
            service_areas: areas.collect::<Result<_, _>>()?,
            general_purpose: general_purpose.transpose()?,
            report_suspension: element.boolean("report-suspension")?,
            rohc_max_cid,
        })
    }
}
