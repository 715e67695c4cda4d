//! The `[gateway]` section.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use serde::Deserialize;

use super::check::At;
use super::media::{Egress, M1, Ports, default_port_rest};
use super::units::{Prefix, Span16, lower_case};
use super::{Diameter, InvalidSetting, Party};

/// The settings of `mbms gateway`.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GatewayConfig {
    pub(crate) diameter: Diameter,
    #[serde(default, rename = "bmsc")]
    bmscs: Vec<BmscPeer>,
    pub(crate) sgimb: Sgimb,
    pub(crate) m1: M1,
    #[serde(default)]
    pub(crate) output: Egress,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct BmscPeer {
    #[serde(deserialize_with = "lower_case")]
    host: String,
    addresses: Vec<Prefix>,
    connect: Option<SocketAddr>,
    #[serde(default)]
    tls: bool,
    #[serde(default)]
    via: Vec<String>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Sgimb {
    address: IpAddr,
    /// Apart from the BM-SC's default, so that both fit on one address.
    #[serde(default = "default_ports")]
    ports: Span16,
    #[serde(default = "default_port_rest", with = "humantime_serde")]
    port_rest: Duration,
    #[serde(default)]
    pub(crate) multicast: bool,
    pub(crate) interface: Option<String>,
}

fn default_ports() -> Span16 {
    Span16 {
        first: 40_000,
        last: 59_999,
    }
}

impl GatewayConfig {
    pub(crate) const SECTION: &str = "gateway";

    /// Takes relative file names as lying in `base`.
    pub fn resolve_paths(&mut self, base: &Path) {
        self.diameter.resolve_paths(base);
    }

    /// Checks the settings against their limits and each other. Reads no file.
    pub fn validate(&self) -> Result<(), InvalidSetting> {
        let at = At::section(Self::SECTION);
        let bmscs = || {
            self.bmscs()
                .enumerate()
                .map(|(index, bmsc)| (at.entry("bmsc", index), bmsc))
        };
        at.require(!self.bmscs.is_empty(), "bmsc", "must list a BM-SC")?;
        self.diameter.check(&at, bmscs().collect())?;
        self.ports().check(&at.table("sgimb"))?;
        bmscs().try_for_each(|(at, bmsc)| bmsc.check_as_sender(&at, self.sgimb.address))?;
        self.m1.check(&at.table("m1"))?;
        self.output.check(&at.table("output"))
    }

    /// Checks that the certificates and the key can be used.
    pub fn check_files(&self) -> Result<(), InvalidSetting> {
        self.diameter.load_tls(Self::SECTION).map(drop)
    }

    pub(crate) fn bmscs(&self) -> impl Iterator<Item = Party<'_>> {
        self.bmscs.iter().map(|bmsc| Party {
            host: &bmsc.host,
            addresses: &bmsc.addresses,
            connect: bmsc.connect,
            tls: bmsc.tls,
            via: &bmsc.via,
        })
    }

    pub(crate) fn ports(&self) -> Ports {
        Ports {
            address: self.sgimb.address,
            range: self.sgimb.ports,
            rest: self.sgimb.port_rest,
        }
    }
}
