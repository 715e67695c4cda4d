//! The settings of an interface that can be changed, and changed back.

use std::fmt;
use std::io::Write;

use serde::{Deserialize, Serialize};

use super::files::Files;
use super::{Attempt, ethtool};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Setting {
    CombinedChannels,
    RxChannels,
    Udp4Hash,
    Udp6Hash,
    RxRing,
    TxRing,
    RxVlanFilter,
    TxChecksum,
    Lro,
    HardwareGro,
    NapiDeferHardIrqs,
    GroFlushTimeout,
    IrqAffinity(u32),
}

enum Means {
    /// The option before the interface's name, and the words after it.
    Ethtool(&'static str, &'static [&'static str]),
    File(String),
}

impl Setting {
    fn means(self, interface: &str) -> Means {
        let own_file = |name| Means::File(format!("sys/class/net/{interface}/{name}"));
        match self {
            Self::CombinedChannels => Means::Ethtool("-L", &["combined"]),
            Self::RxChannels => Means::Ethtool("-L", &["rx"]),
            Self::Udp4Hash => Means::Ethtool("-N", &["rx-flow-hash", "udp4"]),
            Self::Udp6Hash => Means::Ethtool("-N", &["rx-flow-hash", "udp6"]),
            Self::RxRing => Means::Ethtool("-G", &["rx"]),
            Self::TxRing => Means::Ethtool("-G", &["tx"]),
            Self::RxVlanFilter => Means::Ethtool("-K", &["rx-vlan-filter"]),
            Self::TxChecksum => Means::Ethtool("-K", &["tx-checksum-ip-generic"]),
            Self::Lro => Means::Ethtool("-K", &["lro"]),
            Self::HardwareGro => Means::Ethtool("-K", &["rx-gro-hw"]),
            Self::NapiDeferHardIrqs => own_file("napi_defer_hard_irqs"),
            Self::GroFlushTimeout => own_file("gro_flush_timeout"),
            Self::IrqAffinity(irq) => Means::File(format!("proc/irq/{irq}/smp_affinity_list")),
        }
    }
}

/// A new value for one setting of one interface. It is displayed as the command that sets it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Change {
    pub(super) interface: String,
    pub(super) setting: Setting,
    pub(super) from: String,
    pub(super) to: String,
}

impl Change {
    pub(super) fn reversed(&self) -> Self {
        Self {
            from: self.to.clone(),
            to: self.from.clone(),
            ..self.clone()
        }
    }

    pub(super) fn attempt(self, files: &Files) -> Attempt {
        let result = match self.setting.means(&self.interface) {
            Means::Ethtool(option, words) => {
                ethtool::run(&[&[option, &self.interface], words, &[&self.to]].concat()).map(drop)
            }
            Means::File(path) => {
                let file = std::fs::File::options()
                    .write(true)
                    .truncate(true)
                    .open(files.path(path));
                (file.and_then(|mut file| file.write_all(self.to.as_bytes()))).map_err(Into::into)
            }
        };
        Attempt {
            error: result.err().map(|error| error.to_string()),
            change: self,
        }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { interface, to, .. } = self;
        match self.setting.means(interface) {
            Means::Ethtool(option, words) => {
                write!(f, "ethtool {option} {interface} {} {to}", words.join(" "))
            }
            Means::File(path) => write!(f, "echo {to} > /{path}"),
        }
    }
}
