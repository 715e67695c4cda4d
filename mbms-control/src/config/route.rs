//! The tables of `[control]` that say where the bearers go.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::Deserialize;

use super::Party;
use super::check::{At, Checked};
use super::cluster::Site;
use super::media::M1;
use super::units::{Prefix, lower_case};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct StaticGateway {
    pub(crate) address: IpAddr,
    source: Option<IpAddr>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Sgmb {
    #[serde(deserialize_with = "lower_case")]
    pub(crate) host: String,
    pub(crate) realm: Option<String>,
    #[serde(default)]
    addresses: Vec<Prefix>,
    connect: Option<SocketAddr>,
    #[serde(default)]
    tls: bool,
    #[serde(default)]
    via: Vec<String>,
    #[serde(default)]
    pub(crate) mmes: Vec<IpAddr>,
    source: Option<IpAddr>,
    pub(crate) multicast_group: Option<IpAddr>,
    #[serde(default = "default_start_timeout", with = "humantime_serde")]
    pub(crate) start_timeout: Duration,
    #[serde(default)]
    pub(crate) release_on_path_failure: bool,
}

fn default_start_timeout() -> Duration {
    Duration::from_secs(30)
}

/// Where the bearers go.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Route<'a> {
    Static(&'a StaticGateway),
    Sgmb(&'a Sgmb),
    M1(&'a M1),
}

impl Route<'_> {
    pub(super) fn table(self) -> &'static str {
        match self {
            Self::Static(_) => "static_gateway",
            Self::Sgmb(_) => "sgmb",
            Self::M1(_) => "m1",
        }
    }

    pub(super) fn source(self) -> Option<IpAddr> {
        match self {
            Self::Static(gateway) => gateway.source,
            Self::Sgmb(sgmb) => sgmb.source,
            Self::M1(m1) => m1.source,
        }
    }

    /// `inputs` are all of the MB2-U addresses.
    pub(super) fn check(self, at: &At, sites: &[Site], inputs: &[IpAddr]) -> Checked {
        let sources = |destination, need| {
            sites
                .iter()
                .try_for_each(|site| site.check_source(destination, need))
        };
        match self {
            Self::M1(m1) => m1.check(at, sites),
            Self::Static(&StaticGateway { address, .. }) => {
                if !address.is_multicast() {
                    at.host_address("address", address)?;
                }
                at.require(
                    !inputs.contains(&address),
                    "address",
                    "must not be an MB2-U address",
                )?;
                sources(address, None)
            }
            Self::Sgmb(sgmb) => {
                (sgmb.realm.iter()).try_for_each(|realm| at.identity("realm", realm))?;
                let range = Duration::from_secs(1)..=Duration::from_secs(3600);
                at.within("start_timeout", sgmb.start_timeout, range)?;
                let Some(group) = sgmb.multicast_group else {
                    return Ok(());
                };
                at.require(group.is_multicast(), "multicast_group", "must be multicast")?;
                sources(group, Some("multicast_group needs it"))
            }
        }
    }
}

impl Sgmb {
    pub(crate) fn party(&self) -> Party<'_> {
        Party {
            host: &self.host,
            addresses: &self.addresses,
            connect: self.connect,
            tls: self.tls,
            via: &self.via,
        }
    }
}
