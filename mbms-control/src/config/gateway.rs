//! The `[gateway]` section.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use mbms_diameter::node::Application;
use mbms_diameter::sgmb;
use serde::Deserialize;

use super::check::{At, Checked};
use super::cluster::Site;
use super::media::{Egress, M1, Ports, default_port_rest};
use super::section::resolve_paths;
use super::units::{Prefix, Span16, lower_case};
use super::{Dataplanes, Diameter, EtcdConfig, InvalidSetting, Party, Section};

/// The settings of `mbms gateway`.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GatewayConfig {
    pub(crate) diameter: Diameter,
    #[serde(default, rename = "bmsc")]
    bmscs: Vec<BmscPeer>,
    #[serde(default)]
    pub(crate) sgimb: Sgimb,
    pub(crate) m1: M1,
    #[serde(default)]
    pub(crate) output: Egress,
    etcd: Option<EtcdConfig>,
    dataplanes: Option<Dataplanes>,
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
#[serde(default, deny_unknown_fields)]
pub(crate) struct Sgimb {
    pub(crate) address: Option<IpAddr>,
    ports: Span16,
    #[serde(with = "humantime_serde")]
    port_rest: Duration,
    pub(crate) multicast: bool,
    pub(crate) interface: Option<String>,
}

impl Default for Sgimb {
    fn default() -> Self {
        Self {
            address: None,
            // Apart from the BM-SC's default, so that both fit on one address.
            ports: Span16 {
                first: 40_000,
                last: 59_999,
            },
            port_rest: default_port_rest(),
            multicast: false,
            interface: None,
        }
    }
}

impl GatewayConfig {
    /// Takes relative file names as lying in `base`.
    pub fn resolve_paths(&mut self, base: &Path) {
        resolve_paths(
            base,
            &mut self.diameter,
            &mut self.etcd,
            &mut self.dataplanes,
        );
    }

    /// Checks the settings against their limits and each other. Reads no file.
    pub fn validate(&self) -> Result<(), InvalidSetting> {
        let at = At::section(Self::NAME);
        let bmscs = || {
            self.bmscs()
                .enumerate()
                .map(|(index, bmsc)| (at.entry("bmsc", index), bmsc))
        };
        at.require(!self.bmscs.is_empty(), "bmsc", "must list a BM-SC")?;
        self.diameter.check(&at, bmscs().collect())?;
        self.ports().check(&at.table("sgimb"))?;
        self.check_cluster()?;
        let sites = Site::all(
            &at,
            self.dataplanes(),
            ("sgimb", self.sgimb.address),
            ("m1", self.m1.source),
        )?;
        for site in &sites {
            bmscs().try_for_each(|(at, bmsc)| bmsc.check_as_sender(&at, site.address))?;
        }
        self.m1.check(&at.table("m1"), &sites)?;
        self.output.check(&at.table("output"))
    }

    /// Checks that the certificates, keys and passwords can be used.
    pub fn check_files(&self) -> Result<(), InvalidSetting> {
        self.credentials().map(drop)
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
            range: self.sgimb.ports,
            rest: self.sgimb.port_rest,
        }
    }
}

impl Section for GatewayConfig {
    const NAME: &str = "gateway";

    fn check(&self) -> Checked {
        self.validate()
    }

    fn diameter(&self) -> &Diameter {
        &self.diameter
    }

    fn applications(&self) -> Vec<Application> {
        vec![sgmb::GATEWAY]
    }

    fn parties(&self) -> impl Iterator<Item = Party<'_>> {
        self.bmscs()
    }

    fn etcd(&self) -> Option<&EtcdConfig> {
        self.etcd.as_ref()
    }

    fn dataplanes(&self) -> Option<&Dataplanes> {
        self.dataplanes.as_ref()
    }

    fn local_source(&self) -> Option<IpAddr> {
        self.m1.source
    }
}
