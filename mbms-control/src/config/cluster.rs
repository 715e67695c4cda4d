//! The tables `etcd` and `dataplanes` of either role, which one host does without.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use etcd_client::{Certificate, ConnectOptions, Identity, TlsOptions};
use mbms_api::Name;
use mbms_tls::TlsFiles;
use serde::Deserialize;

use super::InvalidSetting;
use super::check::{At, Checked};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct EtcdConfig {
    pub(crate) endpoints: Vec<String>,
    #[serde(default = "default_prefix")]
    pub(crate) prefix: String,
    #[serde(default = "default_lease", with = "humantime_serde")]
    pub(crate) lease: Duration,
    tls: Option<EtcdTls>,
    user: Option<String>,
    password_file: Option<PathBuf>,
}

fn default_prefix() -> String {
    "/mbms".into()
}

/// The least that etcd grants with its default timeouts.
fn default_lease() -> Duration {
    Duration::from_secs(2)
}

/// With a password, a certificate of our own is not needed.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct EtcdTls {
    ca: PathBuf,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
}

impl EtcdConfig {
    pub(super) fn resolve_paths(&mut self, base: &Path) {
        let tls = self.tls.iter_mut().flat_map(|tls| {
            let own = tls.certificate.iter_mut().chain(&mut tls.key);
            own.chain([&mut tls.ca])
        });
        for path in tls.chain(&mut self.password_file) {
            *path = base.join(&path);
        }
    }

    pub(super) fn check(&self, at: &At) -> Checked {
        at.require(
            !self.endpoints.is_empty(),
            "endpoints",
            "must list a member",
        )?;
        let (scheme, why) = match self.tls {
            Some(_) => ("https://", "since the table tls is given"),
            None => ("http://", "or else give the table tls"),
        };
        for endpoint in &self.endpoints {
            let place = endpoint.strip_prefix(scheme);
            let port = place.and_then(|place| place.rsplit_once(':'));
            at.require(
                port.is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok()),
                "endpoints",
                format_args!("has {endpoint:?}; write \"{scheme}HOST:PORT\", {why}"),
            )?;
        }
        let bare = !self.prefix.is_empty() && !self.prefix.ends_with('/');
        at.require(bare, "prefix", "must be a name without a final \"/\"")?;
        at.within(
            "lease",
            self.lease,
            default_lease()..=Duration::from_secs(60),
        )?;
        at.require(
            self.lease.subsec_nanos() == 0,
            "lease",
            "must be whole seconds",
        )?;
        let login = self.user.is_some() == self.password_file.is_some();
        at.require(login, "user", "and password_file must be given together")?;
        let paired = |tls: &EtcdTls| tls.certificate.is_some() == tls.key.is_some();
        let paired = self.tls.as_ref().is_none_or(paired);
        at.require(paired, "tls.certificate", "and key must be given together")
    }

    /// Reads the certificates and the password.
    pub(super) fn options(&self, at: &At) -> Result<ConnectOptions, InvalidSetting> {
        let read = |key: &str, file: &Path| {
            let problem = |error| format!("cannot be used: {}: {error}", file.display());
            std::fs::read_to_string(file).map_err(|error| at.invalid(key, problem(error)))
        };
        let mut options = ConnectOptions::new();
        if let Some((user, file)) = self.user.as_ref().zip(self.password_file.as_ref()) {
            let text = read("password_file", file)?;
            let password = text.trim_start_matches('\u{feff}').lines().next();
            options = options.with_user(user, password.unwrap_or_default());
        }
        let Some(tls) = &self.tls else {
            return Ok(options);
        };
        let authorities = read("tls.ca", &tls.ca)?;
        let is_pem = authorities.contains("BEGIN CERTIFICATE");
        at.require(
            is_pem,
            "tls.ca",
            "cannot be used: it holds no PEM certificate",
        )?;
        let mut secure = TlsOptions::new().ca_certificate(Certificate::from_pem(authorities));
        if let Some((certificate, key)) = tls.certificate.clone().zip(tls.key.clone()) {
            let identity = Identity::from_pem(
                read("tls.certificate", &certificate)?,
                read("tls.key", &key)?,
            );
            // The client would find a fault in them only when it connects, and not name the file.
            let ca = tls.ca.clone();
            at.tls(&TlsFiles {
                certificate,
                key,
                ca,
            })?;
            secure = secure.identity(identity);
        }
        Ok(options.with_tls(secure))
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Dataplanes {
    pub(super) tls: TlsFiles,
    #[serde(default = "default_down_after", with = "humantime_serde")]
    pub(crate) down_after: Duration,
    #[serde(rename = "host")]
    pub(crate) hosts: Vec<HostConfig>,
}

fn default_down_after() -> Duration {
    Duration::from_secs(30)
}

/// One data plane, or a pair that acts as one.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct HostConfig {
    pub(crate) name: Name,
    pub(crate) api: Vec<SocketAddr>,
    /// Where its media arrives. A bearer belongs to the host that has its address.
    pub(crate) address: IpAddr,
    pub(crate) source: Option<IpAddr>,
}

impl Dataplanes {
    pub(super) fn check(&self, at: &At) -> Checked {
        let range = Duration::from_secs(5)..=Duration::from_secs(86_400);
        at.within("down_after", self.down_after, range)?;
        at.require(!self.hosts.is_empty(), "host", "must list a host")?;
        let mut apis = Vec::new();
        for (index, host) in self.hosts.iter().enumerate() {
            let (at, earlier) = (at.entry("host", index), &self.hosts[..index]);
            let count = (1..=2).contains(&host.api.len());
            at.require(
                count,
                "api",
                "must list one data plane, or the two of a pair",
            )?;
            for api in &host.api {
                at.host_address("api", api.ip())?;
                at.require(
                    !apis.contains(api),
                    "api",
                    format_args!("lists {api}, which is listed already"),
                )?;
                apis.push(*api);
            }
            let is_new = earlier.iter().all(|other| other.name != host.name);
            at.require(is_new, "name", "is that of another host already")?;
            let is_new = earlier.iter().all(|other| other.address != host.address);
            at.require(is_new, "address", "is that of another host already")?;
            let is_shared =
                host.api.len() == 1 || host.api.iter().all(|api| api.ip() != host.address);
            at.require(
                is_shared,
                "api",
                "must be each data plane's own address, not the shared one",
            )?;
            let has_source = host.api.len() == 1 || host.source.is_some();
            at.require(
                has_source,
                "source",
                "is needed for a pair, which shares it",
            )?;
        }
        Ok(())
    }
}

/// The addresses of one data plane, and the tables that give them.
pub(super) struct Site {
    pub(super) address: IpAddr,
    pub(super) source: Option<IpAddr>,
    pub(super) address_at: At,
    pub(super) source_at: At,
}

impl Site {
    /// Those of the hosts, or else the one that the role's own tables describe.
    pub(super) fn all(
        section: &At,
        dataplanes: Option<&Dataplanes>,
        (address_table, address): (&str, Option<IpAddr>),
        (source_table, source): (&str, Option<IpAddr>),
    ) -> Result<Vec<Self>, InvalidSetting> {
        let (address_at, source_at) = (section.table(address_table), section.table(source_table));
        let sites = match dataplanes {
            None => vec![Self {
                address: address.ok_or_else(|| address_at.invalid("address", "is missing"))?,
                source,
                address_at,
                source_at,
            }],
            Some(dataplanes) => {
                let problem = "contradicts dataplanes.host: each host has its own";
                address_at.require(address.is_none(), "address", problem)?;
                source_at.require(source.is_none(), "source", problem)?;
                let at = |index| section.table("dataplanes").entry("host", index);
                let site = |(index, host): (usize, &HostConfig)| Self {
                    address: host.address,
                    source: host.source,
                    address_at: at(index),
                    source_at: at(index),
                };
                dataplanes.hosts.iter().enumerate().map(site).collect()
            }
        };
        for site in &sites {
            site.address_at.host_address("address", site.address)?;
            (site.source.iter())
                .try_for_each(|source| site.source_at.host_address("source", *source))?;
        }
        Ok(sites)
    }

    /// Its source, if it has one, must be able to send to `destination`. `need` says why it must
    /// have one.
    pub(super) fn check_source(&self, destination: IpAddr, need: Option<&str>) -> Checked {
        let at = &self.source_at;
        match (self.source, need) {
            (Some(source), _) => {
                let alike = source.is_ipv4() == destination.is_ipv4();
                at.require(alike, "source", "must be of the destination's IP version")
            }
            (None, Some(need)) => Err(at.invalid("source", format_args!("is missing; {need}"))),
            (None, None) => Ok(()),
        }
    }
}
