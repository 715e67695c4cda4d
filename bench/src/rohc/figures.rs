//! Header size, restoration under loss, and late entry, on one flow of push-to-talk voice.

use std::fs::File;
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;
use std::{env, fmt};

use anyhow::{Context, Result, ensure};
use mbms_lab::Voice;
use mbms_pcap::{Protocol, Reader};
use mbms_rohc::{Profile, Treatment, Version};
use serde::Serialize;

use super::channel::{Channel, Restoration, Timed};

const MSP: Duration = Duration::from_millis(80);
const RANDOM_LOSS: f64 = 0.05;
const BURST: RangeInclusive<usize> = 5..=60;
/// The chance that a burst begins at a packet: it loses about one packet in seven.
const BURST_CHANCE: f64 = 0.005;
const CAPTURE: &str = "ptt-voice/ip.pcap";
const GENERATED_PACKETS: usize = 3000;

/// 0x0001 and 0x0101, each without an MSP and with one, and a full header every 0.5 s.
#[derive(Debug, Serialize)]
pub(crate) struct Figures {
    traffic: &'static str,
    seeds: u64,
    channels: Vec<OfChannel>,
}

#[derive(Debug, Serialize)]
struct OfChannel {
    profile: String,
    /// With an MSP, each one's packets arrive together at its end.
    msp_ms: Option<u128>,
    mean_header: f64,
    /// The median, which is the header of steady speech.
    steady_header: u8,
    random_loss: Restoration,
    burst_loss: Restoration,
    /// The longest that a listener hears a talker without being able to decompress.
    late_entry_ms: f64,
    /// The same when the period is one MSP, in MSPs.
    late_entry_msps: Option<u64>,
    met: bool,
}

fn read_capture(path: &Path) -> Result<Vec<Timed>> {
    let (mut reader, mut packets) = (Reader::new(File::open(path)?, Protocol::Ip)?, Vec::new());
    while let Some(packet) = reader.next_packet()? {
        packets.push((packet.clock, packet.bytes.to_vec()));
    }
    ensure!(!packets.is_empty(), "it has no IP packets");
    Ok(packets)
}

/// The capture in the folder that `MBMS_CAPTURES` names, or else voice of the same kind.
fn traffic() -> Result<(&'static str, Vec<Timed>)> {
    if let Some(folder) = env::var_os("MBMS_CAPTURES") {
        let path = Path::new(&folder).join(CAPTURE);
        let packets =
            read_capture(&path).with_context(|| format!("cannot read {}", path.display()))?;
        return Ok((CAPTURE, packets));
    }
    let voice = Voice::new(
        1,
        ([192, 0, 2, 4], 5004).into(),
        ([239, 1, 0, 1], 5004).into(),
    );
    let packets = voice.map(|packet| (packet.at.as_nanos() as u64, packet.bytes));
    Ok(("generated voice", packets.take(GENERATED_PACKETS).collect()))
}

impl Figures {
    /// Each kind of loss is tried in so many patterns.
    pub(crate) fn measure(seeds: u64) -> Result<Self> {
        let (traffic, packets) = traffic()?;
        let mut channels = Vec::new();
        for version in [Version::V1, Version::V2] {
            for msp in [None, Some(MSP)] {
                channels.push(OfChannel::measure(&packets, version, msp, seeds)?);
            }
        }
        Ok(Self {
            traffic,
            seeds,
            channels,
        })
    }
}

impl OfChannel {
    fn measure(
        packets: &[Timed],
        version: Version,
        msp: Option<Duration>,
        seeds: u64,
    ) -> Result<Self> {
        let channel = Channel::new(packets, version, msp, Treatment::DEFAULT_PERIOD)?;
        let headers = channel.headers();
        let in_msps = |msp: Duration| -> Result<u64> {
            let wait = Channel::new(packets, version, Some(msp), msp)?.worst_late_entry()?;
            Ok(wait.div_ceil(msp.as_nanos() as u64))
        };
        let mut figures = Self {
            profile: Profile::rtp(version).to_string(),
            msp_ms: msp.map(|msp| msp.as_millis()),
            mean_header: headers.iter().copied().map(f64::from).sum::<f64>() / headers.len() as f64,
            steady_header: headers[headers.len() / 2],
            random_loss: channel.under_loss(seeds, RANDOM_LOSS, 1..=1)?,
            burst_loss: channel.under_loss(seeds, BURST_CHANCE, BURST)?,
            late_entry_ms: channel.worst_late_entry()? as f64 / 1e6,
            late_entry_msps: msp.map(in_msps).transpose()?,
            met: false,
        };
        figures.met = figures.mean_header <= 3.5
            && figures.steady_header == 1
            && figures.random_loss.percent() >= 99.9
            && figures.burst_loss.percent() >= 98.0
            && figures.random_loss.wrong + figures.burst_loss.wrong == 0
            && figures.late_entry_ms <= 500.0
            && figures.late_entry_msps.is_none_or(|msps| msps == 0);
        Ok(figures)
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "ROHC on {}, with {} patterns of each loss",
            self.traffic, self.seeds
        )?;
        self.channels
            .iter()
            .try_for_each(|channel| writeln!(f, "{channel}"))
    }
}

impl fmt::Display for OfChannel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let msp = self
            .msp_ms
            .map_or("no MSP".into(), |msp| format!("MSP of {msp} ms"));
        let met = if self.met { "met" } else { "NOT MET" };
        writeln!(f, "{}, {msp}: requirements {met}", self.profile)?;
        let (mean, steady) = (self.mean_header, self.steady_header);
        writeln!(
            f,
            "  mean header        {mean:.2} octets; {steady} in steady speech"
        )?;
        writeln!(f, "  5% random loss     {}", self.random_loss)?;
        writeln!(f, "  bursts of 5 to 60  {}", self.burst_loss)?;
        write!(f, "  worst late entry   {:.0} ms", self.late_entry_ms)?;
        match self.late_entry_msps {
            Some(msps) => write!(f, "; {msps} MSPs when the period is one MSP"),
            None => Ok(()),
        }
    }
}
