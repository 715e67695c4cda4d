//! The arguments of `mbms receive`.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use humantime::parse_duration;
use mbms_receiver::{InvalidTiming, Layer, Settings, Timing};
use mbms_rohc::Version;

use crate::commands::terminal;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("input").required(true))]
pub(crate) struct Args {
    /// Listen on this address, or join this group. The port may be a range, as in
    /// 127.0.0.2:10000-10009. May be repeated
    #[arg(long, group = "input", value_name = "ADDRESS:PORT", value_parser = endpoints)]
    pub(super) listen: Vec<(IpAddr, RangeInclusive<u16>)>,
    /// Read this pcap or pcapng file instead
    #[arg(long, group = "input", value_name = "FILE")]
    pub(super) capture: Option<PathBuf>,
    /// Take only this sender, and join groups for it. May be repeated
    #[arg(long = "source", value_name = "ADDRESS")]
    pub(super) sources: Vec<IpAddr>,
    /// The interface to join groups on [default: as the routing table says]
    #[arg(long, value_name = "NAME", conflicts_with = "capture")]
    pub(super) interface: Option<String>,
    /// Take only this destination port or range of ports. May be repeated
    #[arg(long = "port", value_name = "PORT", value_parser = ports)]
    ports: Vec<RangeInclusive<u16>>,
    /// Take only this TEID. May be repeated
    #[arg(long = "teid", value_name = "N", value_parser = teid)]
    teids: Vec<u32>,
    /// What the datagrams are [default: m1 on port 2152, else sgi-mb]
    #[arg(long)]
    layer: Option<LayerName>,
    /// Stop after so long [default: at Ctrl-C]
    #[arg(long, value_name = "N", value_parser = terminal::seconds, conflicts_with = "capture")]
    pub(super) seconds: Option<Duration>,

    /// The length of a synchronisation sequence
    #[arg(long, value_name = "DURATION", default_value = "80ms", value_parser = parse_duration)]
    #[arg(help_heading = "SYNC")]
    sequence: Duration,
    /// The MCH scheduling period [default: the sequence length]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, help_heading = "SYNC")]
    msp: Option<Duration>,
    /// The synchronisation period
    #[arg(long, value_name = "DURATION", default_value = "600s", value_parser = parse_duration)]
    #[arg(help_heading = "SYNC")]
    period: Duration,
    /// When a period began, in milliseconds from 1970 on the clock of this host or the capture
    #[arg(
        long,
        value_name = "N",
        default_value_t = 0,
        allow_negative_numbers = true
    )]
    #[arg(help_heading = "SYNC")]
    epoch_ms: i64,

    /// The family of profiles: v1 is 0x0001 and 0x0002, v2 is 0x0101 and 0x0102 [default: v1,
    /// but v2 with --sip]
    #[arg(
        long,
        value_name = "VERSION",
        default_value = "v1",
        default_value_if("sip", clap::builder::ArgPredicate::IsPresent, "v2"),
        hide_default_value = true,
        help_heading = "ROHC"
    )]
    rohc: VersionName,
    /// The highest context id; above 15 the channel has large CIDs
    #[arg(long, value_name = "N", default_value_t = 15, value_parser = terminal::max_cid())]
    #[arg(help_heading = "ROHC")]
    max_cid: u16,

    /// Write the restored packets to this capture
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub(super) write: Option<PathBuf>,
    /// Send the restored UDP payloads to this port on 127.0.0.1; a capture then plays in real time
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    #[arg(help_heading = "Output")]
    pub(super) forward: Option<u16>,
    /// Print the report as JSON
    #[arg(long, help_heading = "Output")]
    pub(super) json: bool,

    #[command(flatten)]
    pub(super) mcptt: super::mcptt::Args,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LayerName {
    SgiMb,
    M1,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum VersionName {
    V1,
    V2,
}

impl Args {
    pub(super) fn settings(&self) -> Result<Settings, InvalidTiming> {
        let timing = Timing::new(
            self.sequence,
            self.msp.unwrap_or(self.sequence),
            self.period,
        )?;
        let mut settings = Settings::default();
        settings.timing = timing.with_epoch_ms(self.epoch_ms);
        settings.sources.clone_from(&self.sources);
        settings.ports.clone_from(&self.ports);
        settings.teids.clone_from(&self.teids);
        settings.max_cid = self.max_cid;
        settings.layer = self.layer.map(|name| match name {
            LayerName::SgiMb => Layer::SgiMb,
            LayerName::M1 => Layer::M1,
        });
        settings.rohc_version = match self.rohc {
            VersionName::V1 => Version::V1,
            VersionName::V2 => Version::V2,
        };
        Ok(settings)
    }
}

fn ports(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.parse(), last.parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err("expected a port, or a range such as 10000-10009"),
    }
}

fn endpoints(text: &str) -> Result<(IpAddr, RangeInclusive<u16>), &'static str> {
    const EXPECTED: &str = "expected an address and a port, such as 232.1.0.1:2152 or [::1]:10000";
    let (host, range) = text.rsplit_once(':').ok_or(EXPECTED)?;
    let address: SocketAddr = format!("{host}:0").parse().map_err(|_| EXPECTED)?;
    Ok((address.ip(), ports(range)?))
}

/// Wireshark shows a TEID in hexadecimal.
fn teid(text: &str) -> Result<u32, std::num::ParseIntError> {
    (text.strip_prefix("0x")).map_or_else(|| text.parse(), |digits| u32::from_str_radix(digits, 16))
}
