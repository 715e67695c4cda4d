//! The rules that a flow must keep. Control processes can check them before they commit.

use std::collections::BTreeSet;

use crate::{Flow, InnerHeader, Input, Output, Rohc, SyncSettings};

/// The most sender prefixes that one flow may list.
pub const MAX_SENDERS: usize = 8;
/// The most feeds that one flow may list.
pub const MAX_FEEDS: usize = 4096;
/// The most ROHC rules that one flow may list.
pub const MAX_ROHC_RULES: usize = 4096;

/// RFC 5795 5.1.2.
const MAX_CID: u16 = 16383;
/// TS 25.446: timestamps count 10 ms, up to 59999.
const TIMESTAMP_UNIT_MS: u32 = 10;
const MAX_PERIOD_MS: u32 = 600_000;
const MAX_CLOSING_REPEATS: u8 = 7;
/// The start of the year 2200, which keeps nanosecond arithmetic within 63 bits.
const MAX_EPOCH_MS: u64 = 7_258_118_400_000;

/// A field of a flow has a value that the data plane refuses.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{field} {problem}")]
#[non_exhaustive]
pub struct InvalidFlow {
    /// The field's path in JSON, such as `sync.msp_ms`.
    pub field: &'static str,
    /// What is wrong with it.
    pub problem: &'static str,
}

fn require(holds: bool, field: &'static str, problem: &'static str) -> Result<(), InvalidFlow> {
    if holds {
        Ok(())
    } else {
        Err(InvalidFlow { field, problem })
    }
}

impl Flow {
    /// Checks everything that does not depend on the host.
    pub fn validate(&self) -> Result<(), InvalidFlow> {
        self.input.validate()?;
        self.validate_feeds()?;
        self.rohc.iter().try_for_each(Rohc::validate)?;
        self.sync.iter().try_for_each(SyncSettings::validate)?;
        self.output.validate()?;
        require(
            self.max_bit_rate != Some(0),
            "max_bit_rate",
            "must not be 0",
        )?;
        require(self.teid != Some(0), "teid", "must not be 0")?;
        let loops = self.output.destination == self.input.address;
        require(
            !loops,
            "output.destination",
            "must not be the flow's own input",
        )
    }

    fn validate_feeds(&self) -> Result<(), InvalidFlow> {
        let few = self.feeds.len() <= MAX_FEEDS;
        require(few, "feeds", "must list at most 4096 feeds")?;
        let mut taken = BTreeSet::from([self.input.address, self.output.destination]);
        for feed in &self.feeds {
            let address = feed.input.address;
            (feed.input.validate()).map_err(|invalid| match invalid.field {
                "input.address" => invalid.at("feeds.input.address"),
                "input.senders" => invalid.at("feeds.input.senders"),
                "input.source_port" => invalid.at("feeds.input.source_port"),
                _ => invalid.at("feeds.input.interface"),
            })?;
            require(
                !address.ip().is_multicast() && taken.insert(address),
                "feeds.input.address",
                "must be no group, and differ from the flow's other addresses",
            )?;
            feed.inner.iter().try_for_each(InnerHeader::validate)?;
        }
        Ok(())
    }
}

impl InvalidFlow {
    fn at(self, field: &'static str) -> Self {
        Self { field, ..self }
    }
}

impl InnerHeader {
    fn validate(&self) -> Result<(), InvalidFlow> {
        require(
            self.source.is_ipv4() == self.destination.is_ipv4(),
            "feeds.inner.source",
            "must be of the destination's family",
        )?;
        require(self.dscp < 64, "feeds.inner.dscp", "must be 0 to 63")?;
        require(self.ttl != 0, "feeds.inner.ttl", "must not be 0")
    }
}

impl Input {
    fn validate(&self) -> Result<(), InvalidFlow> {
        let ip = self.address.ip();
        let named = !ip.is_unspecified() && self.address.port() != 0;
        require(named, "input.address", "must name an address and a port")?;
        require(
            ip == ip.to_canonical(),
            "input.address",
            "must not be IPv4 written as IPv6",
        )?;
        let listed = (1..=MAX_SENDERS).contains(&self.senders.len());
        require(listed, "input.senders", "must list 1 to 8 prefixes")?;
        let group = ip.is_multicast();
        require(
            group || self.source_port.is_none(),
            "input.source_port",
            "is for groups only",
        )?;
        require(
            self.source_port != Some(0),
            "input.source_port",
            "must not be 0",
        )?;
        require(
            group || self.interface.is_none(),
            "input.interface",
            "is for groups only",
        )
    }
}

impl Output {
    fn validate(&self) -> Result<(), InvalidFlow> {
        let ip = self.destination.ip();
        let named = !ip.is_unspecified() && self.destination.port() != 0;
        require(
            named,
            "output.destination",
            "must name an address and a port",
        )?;
        require(
            ip == ip.to_canonical(),
            "output.destination",
            "must not be IPv4 written as IPv6",
        )?;
        let usable = self.source.is_none_or(|source| {
            source.is_ipv4() == ip.is_ipv4() && !source.is_multicast() && !source.is_unspecified()
        });
        require(
            usable,
            "output.source",
            "must be a host address of the destination's family",
        )?;
        require(
            self.source_port != Some(0),
            "output.source_port",
            "must not be 0",
        )?;
        require(self.dscp < 64, "output.dscp", "must be 0 to 63")?;
        require(self.ttl != 0, "output.ttl", "must not be 0")
    }
}

impl Rohc {
    fn validate(&self) -> Result<(), InvalidFlow> {
        require(
            self.max_cid <= MAX_CID,
            "rohc.max_cid",
            "must be at most 16383",
        )?;
        require(
            self.rules.len() <= MAX_ROHC_RULES,
            "rohc.rules",
            "must list at most 4096 rules",
        )?;
        let one_version = self
            .rules
            .windows(2)
            .all(|pair| pair[0].profile.is_v2() == pair[1].profile.is_v2());
        require(
            one_version,
            "rohc.rules",
            "must not mix ROHC versions 1 and 2",
        )
    }
}

impl SyncSettings {
    /// Checks the lengths against each other (TS 36.300 15.3.7).
    pub fn validate(&self) -> Result<(), InvalidFlow> {
        let multiple = |value: u32, of: u32| value != 0 && value.is_multiple_of(of);
        let sequence = multiple(self.sequence_ms, TIMESTAMP_UNIT_MS);
        require(sequence, "sync.sequence_ms", "must be a multiple of 10 ms")?;
        let msp = multiple(self.msp_ms, self.sequence_ms);
        require(
            msp,
            "sync.msp_ms",
            "must be a multiple of the sequence length",
        )?;
        let period = multiple(self.period_ms, self.msp_ms) && self.period_ms <= MAX_PERIOD_MS;
        require(
            period,
            "sync.period_ms",
            "must be a multiple of the MSP, and at most 600 s",
        )?;
        // An eNB tells the period from its own clock, so a stamp must lie within half of one.
        let lead = u64::from(self.delay_ms) + 2 * u64::from(self.sequence_ms);
        require(
            lead <= u64::from(self.period_ms) / 2,
            "sync.delay_ms",
            "and two sequence lengths must fit in half the period",
        )?;
        require(
            self.epoch_ms <= MAX_EPOCH_MS,
            "sync.epoch_ms",
            "must be before the year 2200",
        )?;
        let repeats = self.closing_repeats <= MAX_CLOSING_REPEATS;
        require(repeats, "sync.closing_repeats", "must be at most 7")
    }
}
