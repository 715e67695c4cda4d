//! Of the two hosts of a pair, only the one that has the shared addresses sends.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Context;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};

use super::Manager;
use crate::worker::Command;

fn ip_of(interface: InterfaceAddress) -> Option<IpAddr> {
    let address = interface.address?;
    let v4 = address.as_sockaddr_in().map(|v4| v4.ip().into());
    v4.or_else(|| Some(address.as_sockaddr_in6()?.ip().into()))
}

impl Manager {
    /// Makes the workers stand by or take over, if the host has lost or gained the addresses.
    pub(crate) fn follow_shared_addresses(&mut self) -> anyhow::Result<()> {
        if self.shared_addresses.is_empty() {
            return Ok(());
        }
        let own = getifaddrs().context("cannot list the host's addresses")?;
        let own: Vec<_> = own.filter_map(ip_of).collect();
        let missing = self.shared_addresses.iter().find(|ip| !own.contains(ip));
        if missing.is_some() == self.is_standing_by.load(Relaxed) {
            return Ok(());
        }
        match missing {
            Some(ip) => tracing::warn!("standing by: the host lacks the shared address {ip}"),
            None => tracing::warn!("taking over: the host has the shared addresses"),
        }
        self.is_standing_by.store(missing.is_some(), Relaxed);
        for seat in &mut self.seats {
            seat.send(Command::StandBy(missing.is_some()));
        }
        self.barrier();
        Ok(())
    }
}
