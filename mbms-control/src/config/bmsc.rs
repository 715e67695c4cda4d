//! The `[control]` section.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use mbms_diameter::node::Application;
use mbms_diameter::{Plmn, SessionDuration, mb2c, sgmb};
use serde::Deserialize;

use super::check::{At, Checked};
use super::cluster::Site;
use super::media::{Egress, M1, Ports, Sync, default_port_rest};
use super::route::StaticGateway;
use super::section::resolve_paths;
use super::units::Span16;
use super::{
    AreaConfig, Dataplanes, Diameter, EtcdConfig, InvalidSetting, Party, Route, Section, Server,
    Sgmb,
};

/// The settings of `mbms control`.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BmscConfig {
    pub(crate) diameter: Diameter,
    #[serde(default)]
    mb2u: Mb2u,
    #[serde(default)]
    pub(crate) tmgi: TmgiConfig,
    #[serde(default)]
    pub(crate) heartbeat: Heartbeat,
    #[serde(default, rename = "server")]
    pub(crate) servers: Vec<Server>,
    #[serde(default, rename = "service_area")]
    pub(crate) areas: Vec<AreaConfig>,
    #[serde(default)]
    pub(crate) sync: Sync,
    #[serde(default)]
    pub(crate) output: Egress,
    static_gateway: Option<StaticGateway>,
    pub(crate) sgmb: Option<Sgmb>,
    m1: Option<M1>,
    etcd: Option<EtcdConfig>,
    dataplanes: Option<Dataplanes>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Mb2u {
    address: Option<IpAddr>,
    ports: Span16,
    #[serde(with = "humantime_serde")]
    port_rest: Duration,
}

impl Default for Mb2u {
    fn default() -> Self {
        Self {
            address: None,
            // Below the range from which Linux picks ports for clients.
            ports: Span16 {
                first: 10_000,
                last: 29_999,
            },
            port_rest: default_port_rest(),
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TmgiConfig {
    pub(crate) plmn: Plmn,
    #[serde(with = "humantime_serde")]
    pub(crate) lifetime: Duration,
}

impl Default for TmgiConfig {
    fn default() -> Self {
        Self {
            plmn: Plmn::TEST,
            lifetime: Duration::from_secs(12 * 3600),
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Heartbeat {
    #[serde(with = "humantime_serde")]
    pub(crate) interval: Duration,
    pub(crate) misses: u32,
}

impl Default for Heartbeat {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(30),
            misses: 3,
        }
    }
}

impl BmscConfig {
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
        let servers = self
            .servers
            .iter()
            .enumerate()
            .map(|(index, server)| (at.entry("server", index), server.party()));
        let gateway = self
            .sgmb
            .iter()
            .map(|sgmb| (at.table("sgmb"), sgmb.party()));
        self.diameter.check(&at, servers.chain(gateway).collect())?;
        self.ports().check(&at.table("mb2u"))?;
        at.require(
            self.tmgi.plmn.is_decimal(),
            "tmgi.plmn",
            "must be decimal digits",
        )?;
        at.within(
            "tmgi.lifetime",
            self.tmgi.lifetime,
            Duration::from_secs(1)..=SessionDuration::MAX,
        )?;
        at.within(
            "heartbeat.interval",
            self.heartbeat.interval,
            Duration::from_millis(200)..=Duration::from_secs(3600),
        )?;
        at.require(
            self.heartbeat.misses > 0,
            "heartbeat.misses",
            "must be at least 1",
        )?;
        (0..self.servers.len())
            .try_for_each(|index| self.check_server(&at.entry("server", index), index))?;
        self.check_areas(&at)?;
        self.sync.check(&at.table("sync"))?;
        self.output.check(&at.table("output"))?;
        self.check_cluster()?;
        self.check_route(&at)
    }

    /// Checks that the certificates, keys and passwords can be used.
    pub fn check_files(&self) -> Result<(), InvalidSetting> {
        self.credentials().map(drop)
    }

    pub(crate) fn server(&self, host: &str) -> Option<&Server> {
        self.servers.iter().find(|server| server.host == host)
    }

    pub(crate) fn ports(&self) -> Ports {
        Ports {
            range: self.mb2u.ports,
            rest: self.mb2u.port_rest,
        }
    }

    /// Where a server sends MB2-U, unless that depends on the bearer's host.
    pub(crate) fn local_address(&self, server: &Server) -> Option<IpAddr> {
        server.mb2u_address.or(self.mb2u.address)
    }

    /// `None` only before validation.
    pub(crate) fn route(&self) -> Option<Route<'_>> {
        self.routes().next()
    }

    fn routes(&self) -> impl Iterator<Item = Route<'_>> {
        let fixed = self.static_gateway.iter().map(Route::Static);
        (fixed.chain(self.sgmb.iter().map(Route::Sgmb))).chain(self.m1.iter().map(Route::M1))
    }

    fn check_server(&self, at: &At, index: usize) -> Checked {
        let server = &self.servers[index];
        let mut earlier = self.servers[..index].iter();
        if let Some(other) = earlier.find(|other| {
            server
                .tmgi_pool
                .zip(other.tmgi_pool)
                .is_some_and(|(a, b)| a.overlaps(b))
        }) {
            return Err(at.invalid(
                "tmgi_pool",
                format_args!("overlaps the pool of {}", other.host),
            ));
        }
        server.check_limits(at)
    }

    fn check_areas(&self, section: &At) -> Checked {
        let mut first_listed = BTreeMap::new();
        for (index, area) in self.areas.iter().enumerate() {
            let at = section.entry("service_area", index);
            at.require(!area.codes.is_empty(), "codes", "must list a code")?;
            for code in area.codes() {
                let new = first_listed.insert(code, index).is_none();
                at.require(
                    new,
                    "codes",
                    format_args!("lists {code}, which is listed already"),
                )?;
            }
            at.require(
                area.cells.is_empty() || area.codes().count() == 1,
                "cells",
                "needs an entry with one code",
            )?;
        }
        Ok(())
    }

    fn check_route(&self, at: &At) -> Checked {
        let mut given = self.routes();
        let missing = || {
            at.invalid(
                "static_gateway",
                "is missing; give it, or control.sgmb, or control.m1",
            )
        };
        let route = given.next().ok_or_else(missing)?;
        if let Some(second) = given.next() {
            let problem = format!("contradicts control.{}: bearers go one way", route.table());
            return Err(at.invalid(second.table(), problem));
        }
        let sites = Site::all(
            at,
            self.dataplanes(),
            ("mb2u", self.mb2u.address),
            (route.table(), route.source()),
        )?;
        let mut inputs: Vec<_> = sites.iter().map(|site| site.address).collect();
        for (index, server) in self.servers.iter().enumerate() {
            let at = at.entry("server", index);
            if let Some(own) = server.mb2u_address {
                let problem = "contradicts dataplanes.host: each host has its own address";
                at.require(self.dataplanes.is_none(), "mb2u_address", problem)?;
                at.host_address("mb2u_address", own)?;
                inputs.push(own);
            }
            for site in &sites {
                let address = server.mb2u_address.unwrap_or(site.address);
                server.party().check_as_sender(&at, address)?;
            }
        }
        route.check(&at.table(route.table()), &sites, &inputs)
    }
}

impl Section for BmscConfig {
    const NAME: &str = "control";

    fn check(&self) -> Checked {
        self.validate()
    }

    fn diameter(&self) -> &Diameter {
        &self.diameter
    }

    fn applications(&self) -> Vec<Application> {
        let sgmb = self.sgmb.as_ref().map(|_| sgmb::BMSC);
        [mb2c::BMSC].into_iter().chain(sgmb).collect()
    }

    fn parties(&self) -> impl Iterator<Item = Party<'_>> {
        let servers = self.servers.iter().map(Server::party);
        servers.chain(self.sgmb.iter().map(Sgmb::party))
    }

    fn etcd(&self) -> Option<&EtcdConfig> {
        self.etcd.as_ref()
    }

    fn dataplanes(&self) -> Option<&Dataplanes> {
        self.dataplanes.as_ref()
    }

    fn local_source(&self) -> Option<IpAddr> {
        self.route()?.source()
    }
}
