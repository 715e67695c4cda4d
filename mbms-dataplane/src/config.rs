//! The `[dataplane]` section of the configuration file.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use mbms_rohc::{CompressorConfig, ConfigError, Version};
use mbms_tls::TlsFiles;
use serde::{Deserialize, Deserializer};

use crate::io::BATCH;

/// The most workers that a data plane runs.
pub const MAX_WORKERS: usize = 64;
/// The highest value of `max_flows`.
pub const MAX_FLOWS: usize = 65_536;

/// The data plane's settings.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// Which back end to use.
    pub io: IoChoice,
    /// Worker threads.
    pub workers: usize,
    /// The CPU of each worker; by default the last ones that the process may use.
    pub cpus: Vec<usize>,
    /// The most flows in all tables together.
    pub max_flows: usize,
    /// Entries in each ring, a power of two.
    pub ring_size: u32,
    /// The most packets that a worker takes at once.
    pub batch: usize,
    /// Whether frames lie in huge pages.
    pub huge_pages: Want,
    /// Whether the socket back end uses io_uring.
    pub io_uring: Want,
    /// The addresses that move between the two hosts of a pair. Flows may name them at any time,
    /// but nothing is sent unless the host has them all.
    pub shared_addresses: Vec<IpAddr>,
    /// The AF_XDP back end.
    pub xdp: XdpConfig,
    /// The time base of SYNC.
    pub clock: ClockConfig,
    /// The compressor's robustness.
    pub rohc: RohcConfig,
    /// The API for control processes on other hosts.
    pub api: Option<ApiConfig>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            io: IoChoice::Auto,
            workers: 1,
            cpus: Vec::new(),
            max_flows: 16_384,
            ring_size: 2048,
            batch: 32,
            huge_pages: Want::Prefer,
            io_uring: Want::Prefer,
            shared_addresses: Vec::new(),
            xdp: XdpConfig::default(),
            clock: ClockConfig::default(),
            rohc: RohcConfig::default(),
            api: None,
        }
    }
}

/// The choice of back end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum IoChoice {
    /// AF_XDP if interfaces are listed and the process has the rights, else UDP sockets.
    Auto,
    /// AF_XDP, or fail.
    Xdp,
    /// UDP sockets.
    Socket,
}

/// How much a feature of the host is wanted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Want {
    /// Use it where the host has it.
    #[default]
    Prefer,
    /// Refuse to start without it.
    Require,
    /// Do not use it.
    Off,
}

/// `[dataplane.xdp]`
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct XdpConfig {
    /// Every interface on which media arrives or leaves.
    pub interfaces: Vec<String>,
    /// Whether the XDP program runs in the driver.
    pub native: Want,
    /// Whether the NIC reads and writes the frames itself.
    pub zero_copy: Want,
    /// Spin on the queues instead of sleeping. Each worker then takes a whole core.
    pub busy_poll: bool,
    /// The 802.1Q tag for frames sent on an interface, unless their route names a VLAN device.
    pub vlans: BTreeMap<String, u16>,
}

/// `[dataplane.api]`
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ApiConfig {
    /// Where it is served, with TLS.
    pub listen: SocketAddr,
    /// Our certificate, and the authorities of our clients.
    pub tls: TlsFiles,
    /// A client's certificate must have one of these names.
    pub clients: Vec<String>,
}

/// `[dataplane.clock]`
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ClockConfig {
    /// The system clock to read.
    pub source: ClockSource,
    /// Nanoseconds added to each reading; written as a duration such as `"-19s"`.
    #[serde(rename = "offset", deserialize_with = "signed_nanoseconds")]
    pub offset_ns: i64,
}

/// A system clock.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ClockSource {
    /// `CLOCK_REALTIME`.
    #[default]
    Utc,
    /// `CLOCK_TAI`, which has no leap seconds.
    Tai,
}

/// `[dataplane.rohc]`. An absent key takes the compressor's default, which suits voice.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RohcConfig {
    /// How many packets carry each change of context.
    pub repetitions: Option<u8>,
    /// How many earlier packets each compressed header can be read against.
    pub window: Option<u8>,
}

impl RohcConfig {
    /// What all channels share; each then sets its own version, MAX_CID and MSP.
    pub(crate) fn for_compressor(self) -> CompressorConfig {
        let mut config = CompressorConfig::new(Version::V1, 0);
        config.repetitions = self.repetitions.unwrap_or(config.repetitions);
        config.window = self.window.unwrap_or(config.window);
        config
    }
}

/// A setting has a value that the data plane cannot run with.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct InvalidSetting {
    /// The dotted key within `[dataplane]`.
    pub key: &'static str,
    /// What is wrong with it.
    pub problem: String,
}

impl Config {
    /// Checks the settings against their limits and each other. Needs no root and no NIC.
    pub fn validate(&self) -> Result<(), InvalidSetting> {
        let require = |holds: bool, key, problem: &str| {
            holds.then_some(()).ok_or_else(|| InvalidSetting {
                key,
                problem: problem.into(),
            })
        };
        let workers = (1..=MAX_WORKERS).contains(&self.workers);
        require(workers, "workers", &format!("must be 1 to {MAX_WORKERS}"))?;
        let cpus = self.cpus.is_empty() || self.cpus.len() == self.workers;
        require(cpus, "cpus", "must list one CPU for each worker")?;
        let flows = (1..=MAX_FLOWS).contains(&self.max_flows);
        require(flows, "max_flows", &format!("must be 1 to {MAX_FLOWS}"))?;
        let ring = self.ring_size.is_power_of_two() && (256..=16_384).contains(&self.ring_size);
        require(
            ring,
            "ring_size",
            "must be a power of two from 256 to 16384",
        )?;
        let batch = (1..=BATCH).contains(&self.batch);
        require(batch, "batch", &format!("must be 1 to {BATCH}"))?;
        let is_host = |ip: &IpAddr| !ip.is_multicast() && !ip.is_unspecified();
        let hosts = self.shared_addresses.iter().all(is_host);
        require(hosts, "shared_addresses", "must list host addresses")?;
        if let Err(error) = self.rohc.for_compressor().validate() {
            let key = if error == ConfigError::Window {
                "rohc.window"
            } else {
                "rohc.repetitions"
            };
            return require(false, key, &format!("is out of range: {error}"));
        }
        let clients = self.api.as_ref().is_none_or(|api| !api.clients.is_empty());
        require(clients, "api.clients", "must list a name")?;

        let xdp = &self.xdp;
        let listed = self.io != IoChoice::Xdp || !xdp.interfaces.is_empty();
        require(
            listed,
            "io",
            "is \"xdp\", but xdp.interfaces lists no interface",
        )?;
        let distinct = xdp.interfaces.iter().collect::<BTreeSet<_>>().len() == xdp.interfaces.len();
        require(distinct, "xdp.interfaces", "lists an interface twice")?;
        let possible = xdp.zero_copy != Want::Require || xdp.native != Want::Off;
        require(
            possible,
            "xdp.zero_copy",
            "is required, but needs native mode, which is off",
        )?;
        for (name, id) in &xdp.vlans {
            let listed = xdp.interfaces.contains(name);
            require(
                listed,
                "xdp.vlans",
                &format!("names {name:?}, which is not in xdp.interfaces"),
            )?;
            require(
                (1..=4094).contains(id),
                "xdp.vlans",
                "must hold ids from 1 to 4094",
            )?;
        }
        Ok(())
    }
}

fn signed_nanoseconds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<i64, D::Error> {
    use serde::de::Error;
    const TEN_YEARS_NS: i64 = 10 * 366 * 86_400 * 1_000_000_000;

    let text = String::deserialize(deserializer)?;
    let (sign, magnitude) = match text.strip_prefix('-') {
        Some(rest) => (-1, rest),
        None => (1, text.trim_start_matches('+')),
    };
    let duration = humantime::parse_duration(magnitude).map_err(D::Error::custom)?;
    match i64::try_from(duration.as_nanos()) {
        Ok(nanoseconds) if nanoseconds <= TEN_YEARS_NS => Ok(sign * nanoseconds),
        _ => Err(D::Error::custom("must be within ten years")),
    }
}
