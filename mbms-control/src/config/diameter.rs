//! `[control.diameter]` and `[gateway.diameter]`, and what all peers have in common.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use ipnet::IpNet;
use mbms_api::MAX_SENDERS;
use mbms_diameter::node::{PeerRule, Tls};
use mbms_tls::TlsFiles;
use serde::Deserialize;

use super::InvalidSetting;
use super::check::{At, Checked};
use super::units::{Prefix, lower_case};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Diameter {
    pub(crate) host: String,
    pub(crate) realm: String,
    #[serde(default)]
    pub(crate) listen: Vec<SocketAddr>,
    #[serde(default)]
    pub(crate) listen_tls: Vec<SocketAddr>,
    #[serde(default = "default_watchdog", with = "humantime_serde")]
    pub(crate) watchdog: Duration,
    tls: Option<TlsFiles>,
    #[serde(default, rename = "relay")]
    relays: Vec<Relay>,
}

fn default_watchdog() -> Duration {
    Duration::from_secs(30)
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Relay {
    #[serde(deserialize_with = "lower_case")]
    host: String,
    #[serde(default)]
    addresses: Vec<Prefix>,
    connect: Option<SocketAddr>,
    #[serde(default)]
    tls: bool,
}

/// A node that we exchange messages with, directly or through relays.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Party<'a> {
    pub(crate) host: &'a str,
    pub(crate) addresses: &'a [Prefix],
    pub(crate) connect: Option<SocketAddr>,
    pub(crate) tls: bool,
    pub(crate) via: &'a [String],
}

impl Party<'_> {
    pub(crate) fn prefixes(&self) -> Vec<IpNet> {
        self.addresses.iter().map(|prefix| prefix.0).collect()
    }

    pub(crate) fn rule(&self) -> PeerRule {
        PeerRule::new(self.host, &self.prefixes(), self.connect, self.tls)
    }

    pub(crate) fn is_reached_via(&self, relay: &str) -> bool {
        self.via.iter().any(|host| host.eq_ignore_ascii_case(relay))
    }

    /// Its addresses must be fit to be the senders of a flow that arrives at `local`.
    pub(super) fn check_as_sender(&self, at: &At, local: std::net::IpAddr) -> Checked {
        let few = self.addresses.len() <= MAX_SENDERS;
        at.require(
            few,
            "addresses",
            format_args!("must list at most {MAX_SENDERS} prefixes"),
        )?;
        let able = self
            .addresses
            .iter()
            .any(|prefix| prefix.0.addr().is_ipv4() == local.is_ipv4());
        at.require(
            able,
            "addresses",
            format_args!("must list an address that can send to {local}"),
        )
    }
}

impl Diameter {
    pub(crate) fn relays(&self) -> impl Iterator<Item = Party<'_>> {
        self.relays.iter().map(|relay| Party {
            host: &relay.host,
            addresses: &relay.addresses,
            connect: relay.connect,
            tls: relay.tls,
            via: &[],
        })
    }

    pub(super) fn resolve_paths(&mut self, base: &Path) {
        self.tls.iter_mut().for_each(|tls| tls.resolve_paths(base));
    }

    pub(crate) fn load_tls(&self, section: &str) -> Result<Option<Tls>, InvalidSetting> {
        let at = At::section(section).table("diameter");
        self.tls.as_ref().map(|files| at.tls(files)).transpose()
    }

    /// Checks this table, and the parties that the rest of `section` names.
    pub(super) fn check(&self, section: &At, parties: Vec<(At, Party)>) -> Checked {
        let at = section.table("diameter");
        at.identity("host", &self.host)?;
        at.identity("realm", &self.realm)?;
        // RFC 3539 3.4.1 sets the lower bound.
        at.within(
            "watchdog",
            self.watchdog,
            Duration::from_secs(6)..=Duration::from_secs(3600),
        )?;
        at.require(
            self.listen_tls.is_empty() || self.tls.is_some(),
            "listen_tls",
            "needs the table diameter.tls",
        )?;
        let relays = self
            .relays()
            .enumerate()
            .map(|(index, relay)| (at.entry("relay", index), relay));
        let all: Vec<_> = relays.chain(parties).collect();
        let connected = !self.listen.is_empty()
            || !self.listen_tls.is_empty()
            || all.iter().any(|(_, party)| party.connect.is_some());
        at.require(
            connected,
            "listen",
            "must list an address, since no peer has one to connect to",
        )?;
        for (index, (at, party)) in all.iter().enumerate() {
            let earlier = all[..index].iter().map(|(_, other)| other.host);
            let taken = earlier
                .chain([&*self.host])
                .any(|host| host.eq_ignore_ascii_case(party.host));
            at.require(!taken, "host", "is the name of another node already")?;
            self.check_party(at, party)?;
        }
        Ok(())
    }

    fn check_party(&self, at: &At, party: &Party) -> Checked {
        at.identity("host", party.host)?;
        at.require(
            !party.tls || self.tls.is_some(),
            "tls",
            "needs the table diameter.tls",
        )?;
        let reachable =
            !party.addresses.is_empty() || party.connect.is_some() || !party.via.is_empty();
        at.require(
            reachable,
            "addresses",
            "must list an address, or else give connect",
        )?;
        for name in party.via {
            let relay = self
                .relays()
                .find(|relay| relay.host.eq_ignore_ascii_case(name));
            let relay = relay.ok_or_else(|| {
                at.invalid(
                    "via",
                    format_args!("names {name:?}, which is no diameter.relay"),
                )
            })?;
            let secure = relay.tls || !party.tls;
            at.require(
                secure,
                "via",
                format_args!("names {name:?}, which does not require TLS"),
            )?;
        }
        Ok(())
    }
}
