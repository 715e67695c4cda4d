//! The settings that end up in flows.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mbms_api::{Closing, Output, SyncSettings};
use serde::Deserialize;

use super::check::{At, Checked};
use super::cluster::Site;
use super::units::{Prefix, Span16};

/// The UDP ports for bearers. Each is used on one host only, so that groups and TEIDs are unique.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ports {
    pub(crate) range: Span16,
    pub(crate) rest: Duration,
}

pub(super) fn default_port_rest() -> Duration {
    Duration::from_secs(30)
}

impl Ports {
    pub(super) fn check(&self, at: &At) -> Checked {
        at.require(self.range.first != 0, "ports", "must not include 0")?;
        at.within(
            "port_rest",
            self.rest,
            Duration::ZERO..=Duration::from_secs(86_400),
        )
    }
}

/// `[control.output]` and `[gateway.output]`
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Egress {
    interface: Option<String>,
    ttl: u8,
    dscp: u8,
    dscp_by_qci: BTreeMap<u8, u8>,
}

impl Default for Egress {
    fn default() -> Self {
        Self {
            interface: None,
            ttl: 64,
            dscp: 0,
            dscp_by_qci: BTreeMap::new(),
        }
    }
}

impl Egress {
    pub(crate) fn output(
        &self,
        source: Option<IpAddr>,
        destination: SocketAddr,
        qci: Option<u32>,
    ) -> Output {
        let by_qci = qci.and_then(|qci| self.dscp_by_qci.get(&qci.try_into().ok()?));
        let mut output = Output::new(destination);
        output.source = source.filter(|source| source.is_ipv4() == destination.is_ipv4());
        output.interface.clone_from(&self.interface);
        output.dscp = *by_qci.unwrap_or(&self.dscp);
        output.ttl = self.ttl;
        output
    }

    pub(super) fn check(&self, at: &At) -> Checked {
        at.require(self.ttl != 0, "ttl", "must be 1 to 255")?;
        at.require(self.dscp < 64, "dscp", "must be 0 to 63")?;
        self.dscp_by_qci.iter().try_for_each(|(qci, dscp)| {
            at.require(*dscp < 64, &format!("dscp_by_qci.{qci}"), "must be 0 to 63")
        })
    }
}

/// `[control.m1]` and `[gateway.m1]`
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct M1 {
    groups: Prefix,
    pub(super) source: Option<IpAddr>,
    #[serde(default = "gtp_u_port")]
    port: u16,
    #[serde(default)]
    teid_base: u32,
}

fn gtp_u_port() -> u16 {
    2152
}

impl M1 {
    /// The group and the TEID follow from the bearer's input port. So they are as unique as it
    /// is, and rest as long after use.
    pub(crate) fn allocate(&self, port: u16) -> (SocketAddr, u32) {
        let net = self.groups.0;
        let group: IpAddr = match (net.network(), net.hostmask()) {
            (IpAddr::V4(first), IpAddr::V4(mask)) => {
                (first | Ipv4Addr::from_bits(port.into()) & mask).into()
            }
            (IpAddr::V6(first), IpAddr::V6(mask)) => {
                (first | Ipv6Addr::from_bits(port.into()) & mask).into()
            }
            (first, _) => first,
        };
        (
            SocketAddr::new(group, self.port),
            self.teid_base + u32::from(port),
        )
    }

    pub(super) fn check(&self, at: &At, sites: &[Site]) -> Checked {
        let net = self.groups.0;
        let multicast = net.network().is_multicast() && net.broadcast().is_multicast();
        at.require(
            multicast,
            "groups",
            "must be multicast, such as \"232.1.0.0/16\"",
        )?;
        let check_source = |site: &Site| site.check_source(net.addr(), Some("eNBs join by source"));
        sites.iter().try_for_each(check_source)?;
        at.require(self.port != 0, "port", "must not be 0")?;
        at.require(
            self.teid_base <= 0xffff_0000,
            "teid_base",
            "must be at most 0xffff0000",
        )
    }
}

/// `[control.sync]`
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Sync {
    #[serde(with = "humantime_serde")]
    sequence: Duration,
    #[serde(with = "humantime_serde")]
    msp: Duration,
    #[serde(with = "humantime_serde")]
    period: Duration,
    #[serde(with = "humantime_serde")]
    delay: Duration,
    #[serde(with = "humantime_serde")]
    epoch: SystemTime,
    closing: Closing,
    closing_repeats: u8,
}

impl Default for Sync {
    fn default() -> Self {
        let settings = SyncSettings::default();
        let duration = |ms: u32| Duration::from_millis(ms.into());
        Self {
            sequence: duration(settings.sequence_ms),
            msp: duration(settings.msp_ms),
            period: duration(settings.period_ms),
            delay: duration(settings.delay_ms),
            epoch: UNIX_EPOCH + Duration::from_millis(settings.epoch_ms),
            closing: settings.closing,
            closing_repeats: settings.closing_repeats,
        }
    }
}

impl Sync {
    pub(crate) fn settings(&self) -> SyncSettings {
        let ms = |duration: Duration| duration.as_millis().try_into().unwrap_or(u32::MAX);
        let mut settings = SyncSettings::default();
        settings.sequence_ms = ms(self.sequence);
        settings.msp_ms = ms(self.msp);
        settings.period_ms = ms(self.period);
        settings.delay_ms = ms(self.delay);
        settings.epoch_ms = crate::state::millis(self.epoch);
        settings.closing = self.closing;
        settings.closing_repeats = self.closing_repeats;
        settings
    }

    pub(super) fn check(&self, at: &At) -> Checked {
        for (key, value) in [
            ("sequence", self.sequence),
            ("msp", self.msp),
            ("period", self.period),
            ("delay", self.delay),
        ] {
            at.require(
                value.subsec_nanos().is_multiple_of(1_000_000),
                key,
                "must be whole milliseconds",
            )?;
        }
        self.settings().validate().map_err(|invalid| {
            at.invalid(
                invalid
                    .field
                    .trim_start_matches("sync.")
                    .trim_end_matches("_ms"),
                invalid.problem,
            )
        })
    }
}
