//! What a server asks for: bearers and groups, as the API takes them and the store keeps them.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use mbms_api::{Name, RohcProfile};
use mbms_diameter::Ecgi;
use mbms_mcptt::Id;
use serde::{Deserialize, Serialize};

use crate::config::{Config, RohcVersion};
use crate::refusal::{Code, Refusal};

const MAX_SUBCHANNELS: usize = 4096;
const LARGEST_SMALL_CID: u16 = 15;
/// RFC 5795 5.1.2.
const LARGEST_CID: u16 = 16_383;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct BearerSpec {
    #[serde(default)]
    pub(crate) bmsc: String,
    pub(crate) service_areas: Vec<u16>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) cells: Vec<Ecgi>,
    #[serde(default = "mission_critical_voice")]
    pub(crate) qci: u8,
    pub(crate) bit_rate: u32,
    #[serde(default)]
    pub(crate) priority: Priority,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) frequency: Option<u32>,
    #[serde(default)]
    pub(crate) rohc: Rohc,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) general_purpose: Option<SocketAddr>,
    /// The bearer whose general purpose subchannel maps groups onto this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) mapped_by: Option<Name>,
    #[serde(default)]
    pub(crate) subchannels: Vec<SocketAddr>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) floor_port: Option<u16>,
    #[serde(default)]
    pub(crate) layout: Layout,
    /// The source of the packets on the bearer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) source: Option<IpAddr>,
}

/// TS 23.203 table 6.1.7.
fn mission_critical_voice() -> u8 {
    65
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Priority {
    pub(crate) level: u8,
    pub(crate) pre_empt: bool,
    pub(crate) vulnerable: bool,
}

impl Default for Priority {
    fn default() -> Self {
        Self {
            level: 15,
            pre_empt: false,
            vulnerable: true,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Rohc {
    pub(crate) mode: RohcMode,
    pub(crate) profile: RohcProfile,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_cid: Option<u16>,
    pub(crate) full_header_period_ms: u32,
}

impl Default for Rohc {
    fn default() -> Self {
        Self {
            mode: RohcMode::Off,
            profile: RohcProfile::RtpV2,
            max_cid: None,
            full_header_period_ms: 500,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum RohcMode {
    Off,
    Local,
    Bmsc,
}

/// The form of the MBMS Subchannel field.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Layout {
    #[default]
    FloorSsrc,
    Published,
}

impl BearerSpec {
    /// Each subchannel has a CID, and all that is not compressed shares another (TS 24.380 10.x.1).
    pub(crate) fn max_cid(&self) -> u16 {
        self.rohc
            .max_cid
            .unwrap_or(match self.subchannels.len() as u16 {
                ..=LARGEST_SMALL_CID => LARGEST_SMALL_CID,
                // A talker who follows another at once needs a second one for a moment.
                many => 2 * many,
            })
    }

    pub(crate) fn is_ipv6(&self) -> bool {
        let mut addresses = self.subchannels.iter().chain(&self.general_purpose);
        addresses.any(SocketAddr::is_ipv6)
    }

    /// Names the BM-SC as the configuration does, and checks all that needs no other bearer.
    pub(crate) fn complete(mut self, config: &Config) -> Result<Self, Refusal> {
        let require = |holds, rule: &str| Code::Invalid.unless(holds, rule);
        let bmsc = match (self.bmsc.as_str(), &config.bmscs[..]) {
            ("", [only]) => Some(only),
            (host, _) => config.bmsc(host),
        };
        let bmsc =
            bmsc.ok_or_else(|| Code::Invalid.because("bmsc must name a configured BM-SC"))?;
        self.bmsc = bmsc.host.to_ascii_lowercase();
        require(
            (1..=256).contains(&self.service_areas.len()) && distinct(&self.service_areas),
            "service_areas must list 1 to 256 different codes",
        )?;
        require(self.cells.len() <= 4096, "cells must list at most 4096")?;
        require(self.qci != 0, "qci must be 1 to 255")?;
        require(self.bit_rate != 0, "bit_rate must not be 0")?;
        let level = self.priority.level;
        require((1..=15).contains(&level), "priority.level must be 1 to 15")?;
        self.check_subchannels(self.source.unwrap_or(config.media.address))?;

        let Rohc { mode, profile, .. } = self.rohc;
        require(
            matches!(profile, RohcProfile::Rtp | RohcProfile::RtpV2),
            "rohc.profile must be \"0x0101\" or \"0x0001\"",
        )?;
        require(
            (self.subchannels.len().max(1) as u16..=LARGEST_CID).contains(&self.max_cid()),
            "rohc.max_cid must be 1 to 16383, and at least the number of subchannels",
        )?;
        require(
            mode != RohcMode::Bmsc || !self.subchannels.is_empty(),
            "rohc.mode \"bmsc\" needs a subchannel to compress",
        )?;
        require(
            mode != RohcMode::Bmsc || profile.is_v2() || bmsc.rohc == RohcVersion::V1,
            "rohc.profile cannot be \"0x0001\", since this BM-SC reads 1 as 0x0101",
        )?;
        Ok(self)
    }

    fn check_subchannels(&self, source: IpAddr) -> Result<(), Refusal> {
        let require = |holds, rule: &str| Code::Invalid.unless(holds, rule);
        require(
            self.general_purpose.is_some() != self.mapped_by.is_some(),
            "a bearer needs either general_purpose or mapped_by",
        )?;
        require(
            self.subchannels.len() <= MAX_SUBCHANNELS,
            "subchannels must list at most 4096",
        )?;
        let groups: BTreeSet<_> = self.subchannels.iter().map(SocketAddr::ip).collect();
        let floors = (self.floor_port.iter())
            .flat_map(|port| groups.iter().map(|ip| SocketAddr::new(*ip, *port)));
        let own = self.subchannels.iter().chain(&self.general_purpose);
        let all: Vec<_> = own.copied().chain(floors).collect();
        require(
            (all.iter()).all(|it| it.ip().is_multicast() && it.port() != 0),
            "each subchannel must be a multicast address with a port other than 0",
        )?;
        require(
            distinct(&all),
            "general_purpose, subchannels and floor_port must not share an address and port",
        )?;
        require(
            all.iter().all(|it| it.is_ipv4() == source.is_ipv4()),
            "all subchannels must have the IP version of source, by default media.address",
        )?;
        require(
            !source.is_multicast() && !source.is_unspecified(),
            "source must be the address of one host",
        )?;
        let shares_floor = self.floor_port.is_some() && groups.len() < self.subchannels.len();
        require(
            !(shares_floor && self.layout == Layout::Published),
            "the published layout has no SSRC to share floor_port by: give each subchannel an address",
        )
    }
}

fn distinct<T: Ord>(items: &[T]) -> bool {
    items.iter().collect::<BTreeSet<_>>().len() == items.len()
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct GroupSpec {
    pub(crate) id: Id,
    pub(crate) bearer: Name,
    /// What follows the RTP header in a conversation's packets, in bits a second.
    #[serde(default = "largest_amr_wb")]
    pub(crate) bit_rate: u32,
}

/// 50 packets of 62 octets, each with SRTP's tag, MKI and rollover counter.
fn largest_amr_wb() -> u32 {
    50 * 8 * (62 + 16 + 8 + 4)
}
