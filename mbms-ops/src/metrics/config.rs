//! The `[metrics]` section.

use std::net::{Ipv4Addr, SocketAddr};

use serde::Deserialize;

use super::Process;

const FIRST_PORT: u16 = 9760;
const MOST_FLOWS: usize = 1000;

/// `[metrics]`
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    dataplane: Listen,
    control: Listen,
    gateway: Listen,
    participating: Listen,
    /// How many flows get series of their own.
    pub(super) max_flows: usize,
}

impl Default for Config {
    fn default() -> Self {
        let on_loopback =
            |offset| Listen::Default((Ipv4Addr::LOCALHOST, FIRST_PORT + offset).into());
        Self {
            dataplane: on_loopback(0),
            control: on_loopback(1),
            gateway: on_loopback(2),
            participating: on_loopback(3),
            max_flows: 100,
        }
    }
}

/// Where a process serves HTTP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(super) enum Listen {
    /// Nobody asked for this address, so the process also runs without it.
    Default(SocketAddr),
    At(SocketAddr),
    Off,
}

impl TryFrom<String> for Listen {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.trim() {
            "off" => Ok(Self::Off),
            address => (address.parse().map(Self::At))
                .map_err(|_| "must be \"off\", or an address and port such as \"127.0.0.1:9760\""),
        }
    }
}

impl Config {
    pub(super) fn listen(&self, process: Process) -> Listen {
        match process {
            Process::Dataplane => self.dataplane,
            Process::Control => self.control,
            Process::Gateway => self.gateway,
            Process::Participating => self.participating,
        }
    }

    /// Fails with a key within `[metrics]`, and its problem.
    pub fn validate(&self) -> Result<(), (&'static str, String)> {
        if self.max_flows > MOST_FLOWS {
            return Err(("max_flows", format!("must be 0 to {MOST_FLOWS}")));
        }
        let chosen = |process| match self.listen(process) {
            Listen::At(address) if address.port() != 0 => Some(address),
            _ => None,
        };
        for (index, &process) in Process::ALL.iter().enumerate() {
            let shares =
                |other: &&Process| chosen(**other).is_some_and(|it| chosen(process) == Some(it));
            if let Some(other) = Process::ALL[..index].iter().find(shares) {
                let problem = format!(
                    "is the same as metrics.{}; each process needs its own",
                    other.name()
                );
                return Err((process.name(), problem));
            }
        }
        Ok(())
    }
}
