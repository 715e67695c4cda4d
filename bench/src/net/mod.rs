//! What the rows that need the kernel share: a private network, its two ends, and the real process.

pub(crate) mod bpf;
pub(crate) mod generator;
pub(crate) mod plane;
pub(crate) mod sink;
pub(crate) mod sys;
pub(crate) mod xsk;

use std::process::Command;

use anyhow::Result;
use mbms_lab::{Link, Namespace, Process, Veth};
use mbms_wire::ethernet::Mac;

use crate::host;
use crate::report::Row;
use crate::traffic::Addresses;

/// Nobody has this address, so the gateway's kernel drops each frame at once.
pub(crate) const GATEWAY_MAC: Mac = [2, 0, 0, 0, 0, 2];

/// What the host lacks for these rows.
pub(crate) fn lack() -> Option<&'static str> {
    match () {
        () if !nix::unistd::geteuid().is_root() => Some("needs root"),
        () if host::two_cpus().is_none() => Some("needs two CPUs"),
        () if cfg!(target_endian = "big") => Some("needs a little-endian machine"),
        () => None,
    }
}

/// Measures `rows`, or says why not.
pub(crate) fn if_possible<const N: usize>(
    rows: [Row; N],
    measure: impl FnOnce([Row; N]) -> Result<[Row; N]>,
) -> Result<Vec<Row>> {
    Ok(match lack() {
        Some(lack) => rows.map(|row| row.not_measured(lack)).into(),
        None => measure(rows)?.into(),
    })
}

/// The CPUs of the generator and of the forwarder.
pub(crate) fn cpus() -> [usize; 2] {
    host::two_cpus().unwrap_or_default()
}

/// Where a forwarder runs.
pub(crate) struct Site {
    /// `None` is this process's own.
    pub(crate) namespace: Option<Namespace>,
    pub(crate) input: String,
    pub(crate) output: String,
    pub(crate) addresses: Addresses,
    /// The forwarder's.
    pub(crate) cpu: usize,
}

impl Site {
    pub(crate) fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        match &self.namespace {
            Some(namespace) => namespace.run(work),
            None => work(),
        }
    }

    pub(crate) fn spawn(&self, name: &str, command: Command) -> Result<Process> {
        match &self.namespace {
            Some(namespace) => namespace.spawn(name, command),
            None => Process::spawn(name, command),
        }
    }

    pub(crate) fn mac_of(&self, interface: &str) -> Result<Mac> {
        let all = self.run(|| nix::ifaddrs::getifaddrs().map(Vec::from_iter))?;
        let named = all.iter().filter(|one| one.interface_name == interface);
        let mut macs = named.filter_map(|one| one.address?.as_link_addr()?.addr());
        (macs.next()).ok_or_else(|| anyhow::anyhow!("there is no Ethernet interface {interface}"))
    }
}

/// Server, forwarder and gateway, in three namespaces that two veth pairs join.
pub(crate) struct Lab {
    pub(crate) server: Link,
    pub(crate) site: Site,
    pub(crate) input_mac: Mac,
    pub(crate) gateway: Link,
}

impl Lab {
    pub(crate) fn new() -> Result<Self> {
        let (left, middle, right) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        let (server, input) = Veth::new().connect((&left, "as0"), (&middle, "mb2u0"))?;
        let (output, gateway) = Veth::new().connect((&middle, "sgimb0"), (&right, "gw0"))?;
        let addresses = Addresses::LAB;
        input.add_address(&format!("{}/24", addresses.mb2u))?;
        output.add_address("198.51.100.1/24")?;
        output.add_neighbour(addresses.gateway.into(), GATEWAY_MAC)?;
        Ok(Self {
            site: Site {
                namespace: Some(middle),
                input: input.name().into(),
                output: output.name().into(),
                addresses,
                cpu: cpus()[1],
            },
            input_mac: input.mac()?,
            server,
            gateway,
        })
    }
}
