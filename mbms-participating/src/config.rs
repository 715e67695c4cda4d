//! The `[participating]` section of the configuration file, as `docs/configuration.md` has it.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use mbms_api::MAX_SENDERS;
use mbms_control::config::{At, Checked, InvalidSetting, Prefix, Span16};
use mbms_mcptt::announcement::Audio;
use mbms_mcptt::conversation::Timers;
use mbms_mcptt::sip::{self, Address, Transport};
use mbms_tls::{ServerTls, Tls, TlsFiles};
use serde::Deserialize;

const SECTION: &str = "participating";
const SHORTEST_TOKEN: usize = 16;

/// The settings of `mbms participating`.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub(crate) diameter: Diameter,
    #[serde(rename = "bmsc")]
    pub(crate) bmscs: Vec<Bmsc>,
    pub(crate) media: Media,
    pub(crate) sip: Option<Sip>,
    pub(crate) api: Option<Api>,
    #[serde(default)]
    timers: TimerConfig,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Diameter {
    pub(crate) host: String,
    pub(crate) realm: String,
    #[serde(default = "default_heartbeat", with = "humantime_serde")]
    pub(crate) heartbeat: Duration,
    tls: Option<TlsFiles>,
}

fn default_heartbeat() -> Duration {
    Duration::from_secs(10)
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Bmsc {
    pub(crate) host: String,
    pub(crate) connect: SocketAddr,
    pub(crate) realm: Option<String>,
    /// The identity of the node at `connect`, if that is not the BM-SC itself.
    pub(crate) relay: Option<String>,
    #[serde(default)]
    pub(crate) tls: bool,
    #[serde(default)]
    pub(crate) rohc: RohcVersion,
}

/// How a BM-SC reads ROHC-Profile 1.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum RohcVersion {
    #[default]
    V1,
    V2,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Media {
    pub(crate) address: IpAddr,
    #[serde(default = "default_ports")]
    pub(crate) ports: Span16,
    senders: Vec<Prefix>,
    pub(crate) mb2u_source: Option<IpAddr>,
    #[serde(default)]
    pub(crate) dscp: u8,
}

fn default_ports() -> Span16 {
    Span16 {
        first: 20_000,
        last: 29_999,
    }
}

impl Media {
    pub(crate) fn senders(&self) -> Vec<IpNet> {
        self.senders.iter().map(|prefix| prefix.0).collect()
    }

    pub(crate) fn at(&self, port: u16) -> SocketAddr {
        SocketAddr::new(self.address, port)
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Sip {
    identity: Address,
    pub(crate) listen: SocketAddr,
    proxy: SocketAddr,
    #[serde(default)]
    transport: Transport,
    #[serde(default)]
    peers: Vec<Prefix>,
    #[serde(default)]
    pub(crate) audio: Audio,
}

impl Sip {
    pub(crate) fn settings(&self) -> sip::Settings {
        sip::Settings {
            side: sip::Side::Network,
            identity: self.identity.clone(),
            listen: self.listen,
            proxy: self.proxy,
            transport: self.transport,
            peers: self.peers.iter().map(|prefix| prefix.0).collect(),
        }
    }

    fn check(&self, at: &At) -> Checked {
        at.host_address("listen", self.listen.ip())?;
        at.host_address("proxy", self.proxy.ip())?;
        at.require(self.proxy.port() != 0, "proxy", "must have a port")?;
        let alike = self.proxy.is_ipv4() == self.listen.is_ipv4();
        at.require(alike, "proxy", "must have the IP version of listen")?;
        let dynamic = (96..=127).contains(&self.audio.payload_type);
        at.require(dynamic, "audio.payload_type", "must be 96 to 127")
    }
}

/// The API's TCP port.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Api {
    pub(crate) listen: SocketAddr,
    token_file: PathBuf,
    certificate: PathBuf,
    key: PathBuf,
}

impl Api {
    /// The certificate and the token.
    pub(crate) fn load(&self) -> Result<(ServerTls, String), InvalidSetting> {
        let at = At::section(SECTION).table("api");
        let unusable = |key, cause: String| at.invalid(key, format!("cannot be used: {cause}"));
        let octets = std::fs::read(&self.token_file).map_err(|error| {
            unusable(
                "token_file",
                format!("{}: {error}", self.token_file.display()),
            )
        })?;
        let text = mbms_config::decode(&octets).unwrap_or_default();
        let token = text.trim();
        at.require(
            token.len() >= SHORTEST_TOKEN && token.bytes().all(|octet| octet.is_ascii_graphic()),
            "token_file",
            format_args!("must hold one word of at least {SHORTEST_TOKEN} ASCII characters"),
        )?;
        let tls = ServerTls::load(&self.certificate, &self.key);
        let tls = tls.map_err(|(key, error)| unusable(key, error.to_string()))?;
        Ok((tls, token.into()))
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct TimerConfig {
    #[serde(with = "humantime_serde")]
    t15: Duration,
    #[serde(with = "humantime_serde")]
    t16: Duration,
    #[serde(with = "humantime_serde")]
    t17: Duration,
    c17: u8,
}

impl Default for TimerConfig {
    fn default() -> Self {
        let Timers { t15, t16, t17, c17 } = Timers::default();
        Self { t15, t16, t17, c17 }
    }
}

impl Config {
    /// Takes relative file names as lying in `base`.
    pub fn resolve_paths(&mut self, base: &Path) {
        (self.diameter.tls.iter_mut()).for_each(|tls| tls.resolve_paths(base));
        if let Some(api) = &mut self.api {
            for path in [&mut api.token_file, &mut api.certificate, &mut api.key] {
                *path = base.join(&path);
            }
        }
    }

    /// Checks the settings against their limits and each other.
    pub fn validate(&self) -> Checked {
        let (section, ms) = (At::section(SECTION), Duration::from_millis);
        let at = section.table("diameter");
        at.identity("host", &self.diameter.host)?;
        at.identity("realm", &self.diameter.realm)?;
        at.within(
            "heartbeat",
            self.diameter.heartbeat,
            ms(1000)..=ms(3_600_000),
        )?;
        section.require(!self.bmscs.is_empty(), "bmsc", "must list a BM-SC")?;
        for (index, bmsc) in self.bmscs.iter().enumerate() {
            let at = section.entry("bmsc", index);
            at.identity("host", &bmsc.host)?;
            at.host_address("connect", bmsc.connect.ip())?;
            for (key, name) in [("realm", &bmsc.realm), ("relay", &bmsc.relay)] {
                name.iter().try_for_each(|name| at.identity(key, name))?;
            }
            let mut earlier = self.bmscs[..index].iter();
            let is_new = !earlier.any(|other| other.host.eq_ignore_ascii_case(&bmsc.host));
            at.require(is_new, "host", "is the name of another BM-SC already")?;
            let has_files = !bmsc.tls || self.diameter.tls.is_some();
            at.require(has_files, "tls", "needs the table diameter.tls")?;
        }

        let (at, media) = (section.table("media"), &self.media);
        at.host_address("address", media.address)?;
        (media.mb2u_source.iter()).try_for_each(|ip| at.host_address("mb2u_source", *ip))?;
        at.require(media.ports.first != 0, "ports", "must not hold port 0")?;
        at.require(media.dscp < 64, "dscp", "must be 0 to 63")?;
        let can_send = |net: &Prefix| net.0.addr().is_ipv4() == media.address.is_ipv4();
        at.require(
            (1..=MAX_SENDERS).contains(&media.senders.len()) && media.senders.iter().all(can_send),
            "senders",
            format_args!("must list 1 to {MAX_SENDERS} prefixes of the IP version of address"),
        )?;

        let (at, timers) = (section.table("timers"), self.timers);
        at.within("t15", timers.t15, ms(1000)..=ms(3_600_000))?;
        at.within("t16", timers.t16, ms(50)..=ms(60_000))?;
        at.within("t17", timers.t17, ms(20)..=ms(60_000))?;
        at.require(timers.c17 != 0, "c17", "must be 1 to 255")?;
        (self.sip.iter()).try_for_each(|sip| sip.check(&section.table("sip")))
    }

    /// Checks the files that the settings name.
    pub fn check_files(&self) -> Checked {
        self.diameter_tls()?;
        self.api.iter().try_for_each(|api| api.load().map(drop))
    }

    pub(crate) fn diameter_tls(&self) -> Result<Option<Tls>, InvalidSetting> {
        let at = At::section(SECTION).table("diameter");
        let files = self.diameter.tls.as_ref();
        files.map(|files| at.tls(files)).transpose()
    }

    pub(crate) fn timers(&self) -> Timers {
        let TimerConfig { t15, t16, t17, c17 } = self.timers;
        Timers { t15, t16, t17, c17 }
    }

    pub(crate) fn bmsc(&self, host: &str) -> Option<&Bmsc> {
        (self.bmscs.iter()).find(|bmsc| bmsc.host.eq_ignore_ascii_case(host))
    }
}
