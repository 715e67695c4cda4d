//! `[[control.server]]` and `[[control.service_area]]`: who may have what, and where.

use std::net::{IpAddr, SocketAddr};

use mbms_diameter::Ecgi;
use serde::Deserialize;

use super::check::{At, Checked};
use super::units::{Prefix, Span16, Span24, lower_case};
use super::{BitRate, Party};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Server {
    #[serde(deserialize_with = "lower_case")]
    pub(crate) host: String,
    addresses: Vec<Prefix>,
    connect: Option<SocketAddr>,
    #[serde(default)]
    tls: bool,
    #[serde(default)]
    via: Vec<String>,
    pub(super) mb2u_address: Option<IpAddr>,
    pub(crate) tmgi_pool: Option<Span24>,
    #[serde(default = "default_quota")]
    pub(crate) max_tmgis: usize,
    #[serde(default = "default_quota")]
    pub(crate) max_bearers: usize,
    pub(crate) service_areas: Option<Vec<Span16>>,
    pub(crate) qcis: Option<Vec<u32>>,
    pub(crate) max_bit_rate: Option<BitRate>,
    pub(crate) highest_priority: Option<u32>,
    #[serde(default)]
    pub(crate) rohc: RohcVersion,
    #[serde(default)]
    pub(crate) release_on_path_failure: bool,
}

const MAX_QUOTA: usize = 1 << 20;

fn default_quota() -> usize {
    65_536
}

/// How a server's ROHC-Profile values 1 and 2 are read.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum RohcVersion {
    #[default]
    V1,
    V2,
    /// The server may not ask for ROHC.
    Off,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AreaConfig {
    pub(crate) codes: Vec<Span16>,
    pub(crate) capacity: Option<BitRate>,
    #[serde(default)]
    pub(crate) cells: Vec<Ecgi>,
    #[serde(default)]
    pub(crate) radio_frequencies: Vec<u32>,
}

impl Server {
    pub(super) fn check_limits(&self, at: &At) -> Checked {
        for (key, quota) in [
            ("max_tmgis", self.max_tmgis),
            ("max_bearers", self.max_bearers),
        ] {
            at.require(
                quota <= MAX_QUOTA,
                key,
                format_args!("must be at most {MAX_QUOTA}"),
            )?;
        }
        at.require(
            self.max_bit_rate != Some(BitRate(0)),
            "max_bit_rate",
            "must not be 0",
        )?;
        let level = self
            .highest_priority
            .is_none_or(|level| (1..=15).contains(&level));
        at.require(level, "highest_priority", "must be 1 to 15")
    }

    pub(crate) fn party(&self) -> Party<'_> {
        let Self {
            host,
            addresses,
            connect,
            tls,
            via,
            ..
        } = self;
        Party {
            host,
            addresses,
            connect: *connect,
            tls: *tls,
            via,
        }
    }
}

impl AreaConfig {
    pub(crate) fn codes(&self) -> impl Iterator<Item = u16> {
        self.codes
            .iter()
            .flat_map(|span| span.first as u16..=span.last as u16)
    }
}
