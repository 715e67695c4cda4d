//! The `[control]` section.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use mbms_diameter::{Plmn, SessionDuration};
use serde::Deserialize;

use super::check::{At, Checked};
use super::media::{Egress, M1, Ports, Sync, default_port_rest};
use super::units::{Prefix, Span16, lower_case};
use super::{AreaConfig, Diameter, InvalidSetting, Party, Server};

/// The settings of `mbms control`.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BmscConfig {
    pub(crate) diameter: Diameter,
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
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Mb2u {
    address: IpAddr,
    /// Below the range from which Linux picks ports for clients.
    #[serde(default = "default_ports")]
    ports: Span16,
    #[serde(default = "default_port_rest", with = "humantime_serde")]
    port_rest: Duration,
}

fn default_ports() -> Span16 {
    Span16 {
        first: 10_000,
        last: 29_999,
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

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct StaticGateway {
    pub(crate) address: IpAddr,
    pub(crate) source: Option<IpAddr>,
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
    pub(crate) source: Option<IpAddr>,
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

impl BmscConfig {
    pub(crate) const SECTION: &str = "control";

    /// Takes relative file names as lying in `base`.
    pub fn resolve_paths(&mut self, base: &Path) {
        self.diameter.resolve_paths(base);
    }

    /// Checks the settings against their limits and each other. Reads no file.
    pub fn validate(&self) -> Result<(), InvalidSetting> {
        let at = At::section(Self::SECTION);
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
        self.ports(None).check(&at.table("mb2u"))?;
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
        self.check_route(&at)
    }

    /// Checks that the certificates and the key can be used.
    pub fn check_files(&self) -> Result<(), InvalidSetting> {
        self.diameter.load_tls(Self::SECTION).map(drop)
    }

    pub(crate) fn server(&self, host: &str) -> Option<&Server> {
        self.servers.iter().find(|server| server.host == host)
    }

    pub(crate) fn parties(&self) -> impl Iterator<Item = Party<'_>> {
        self.servers
            .iter()
            .map(Server::party)
            .chain(self.sgmb.iter().map(Sgmb::party))
    }

    pub(crate) fn ports(&self, server: Option<&Server>) -> Ports {
        let address = server
            .and_then(|server| server.mb2u_address)
            .unwrap_or(self.mb2u.address);
        Ports {
            address,
            range: self.mb2u.ports,
            rest: self.mb2u.port_rest,
        }
    }

    /// `None` only before validation.
    pub(crate) fn route(&self) -> Option<Route<'_>> {
        let signalled = self.sgmb.as_ref().map(Route::Sgmb);
        signalled
            .or(self.m1.as_ref().map(Route::M1))
            .or(self.static_gateway.as_ref().map(Route::Static))
    }

    fn check_server(&self, at: &At, index: usize) -> Checked {
        let server = &self.servers[index];
        let local = self.ports(Some(server)).address;
        at.host_address("mb2u_address", local)?;
        server.party().check_as_sender(at, local)?;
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
        let given = [
            ("static_gateway", self.static_gateway.is_some()),
            ("sgmb", self.sgmb.is_some()),
            ("m1", self.m1.is_some()),
        ];
        let mut given = given.iter().filter(|(_, given)| *given);
        if let (Some((first, _)), Some((second, _))) = (given.next(), given.next()) {
            return Err(at.invalid(
                second,
                format_args!("contradicts control.{first}: bearers go one way"),
            ));
        }
        let source = |at: &At, source: Option<IpAddr>, destination: Option<IpAddr>| {
            let Some(source) = source else { return Ok(()) };
            at.host_address("source", source)?;
            let alike = destination.is_none_or(|address| address.is_ipv4() == source.is_ipv4());
            at.require(alike, "source", "must be of the destination's IP version")
        };
        match self.route() {
            None => Err(at.invalid(
                "static_gateway",
                "is missing; give it, or control.sgmb, or control.m1",
            )),
            Some(Route::M1(m1)) => m1.check(&at.table("m1")),
            Some(Route::Static(gateway)) => {
                let (at, address) = (at.table("static_gateway"), gateway.address);
                if !address.is_multicast() {
                    at.host_address("address", address)?;
                }
                let mut own = self
                    .servers
                    .iter()
                    .map(Some)
                    .chain([None])
                    .map(|server| self.ports(server).address);
                at.require(
                    own.all(|own| own != address),
                    "address",
                    "must not be an MB2-U address",
                )?;
                source(&at, gateway.source, Some(address))
            }
            Some(Route::Sgmb(sgmb)) => {
                let at = at.table("sgmb");
                sgmb.realm
                    .iter()
                    .try_for_each(|realm| at.identity("realm", realm))?;
                at.within(
                    "start_timeout",
                    sgmb.start_timeout,
                    Duration::from_secs(1)..=Duration::from_secs(3600),
                )?;
                if let Some(group) = sgmb.multicast_group {
                    at.require(group.is_multicast(), "multicast_group", "must be multicast")?;
                    at.require(sgmb.source.is_some(), "multicast_group", "needs a source")?;
                }
                source(&at, sgmb.source, sgmb.multicast_group)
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
