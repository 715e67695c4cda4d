//! Compares what was restored with what was sent.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result};
use mbms_api::{Backend, InterfaceStatus, Status};
use serde::{Deserialize, Serialize};

use super::Run;
use super::server::Sent;

const UNCLOSED: &str = "unclosed_sequences";
/// The receiver's SYNC counters that should be zero. Lateness is not among them: it depends on
/// the machine's load.
const SYNC_FAULTS: [&str; 9] = [
    "lost",
    UNCLOSED,
    "misordered",
    "duplicates",
    "header_crc_errors",
    "payload_crc_errors",
    "counter_errors",
    "timestamp_errors",
    "malformed",
];

/// A packet that the receiver wrote, with the time at which it arrived on M1.
pub(super) struct Restored {
    pub(super) time: Duration,
    pub(super) bytes: Vec<u8>,
}

/// The outcome of the demo. Its `Display` is the summary in words.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The back end of the data plane of the node that the demo is about.
    pub io: Backend,
    /// Its modes on each interface; AF_XDP only.
    pub interfaces: Vec<InterfaceStatus>,
    /// The bearers that the receiver saw.
    pub bearers: usize,
    /// Voice packets sent.
    pub sent: usize,
    /// Those that came out identical.
    pub restored: usize,
    /// Packets that came out, but were not sent so, or not so often.
    pub differing: usize,
    /// The mean IP, UDP and RTP header sent.
    pub header_octets_in: f64,
    /// The mean header that stood for it on the air.
    pub header_octets_out: f64,
    /// How much smaller that made the packets, payload included.
    pub bandwidth_saved_percent: f64,
    /// From the application server's send to the arrival on M1.
    pub latency_us: Latency,
    /// SYNC PDUs that arrived after their MSP had begun.
    pub late_pdus: u64,
    /// The other faults that the receiver found in SYNC.
    pub sync_faults: BTreeMap<&'static str, u64>,
    /// What the data planes dropped, by node and reason.
    pub dropped: BTreeMap<String, u64>,
    /// The two runs of the participating function, which the figures above add up.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub runs: Vec<Run>,
}

/// Percentiles, in microseconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Latency {
    /// The median.
    pub p50: u64,
    /// The 90th.
    pub p90: u64,
    /// The 99th.
    pub p99: u64,
    /// The worst.
    pub max: u64,
}

impl Latency {
    fn of(mut samples: Vec<Duration>) -> Self {
        samples.sort();
        let percentile = |percent: usize| {
            let rank = (samples.len() * percent).div_ceil(100).saturating_sub(1);
            samples.get(rank).map_or(0, |it| it.as_micros() as u64)
        };
        let [p50, p90, p99, max] = [50, 90, 99, 100].map(percentile);
        Self { p50, p90, p99, max }
    }
}

/// What we need of `mbms receive --json`.
#[derive(Default, Deserialize)]
struct Report {
    bearers: Vec<Bearer>,
    #[serde(default)]
    mcptt: Client,
}

#[derive(Default, Deserialize)]
struct Client {
    groups: HashMap<String, Group>,
}

#[derive(Deserialize)]
struct Group {
    voice_packets: u64,
    voice_octets_on_air: u64,
}

#[derive(Deserialize)]
struct Bearer {
    sync: HashMap<String, serde_json::Value>,
}

impl Report {
    fn of_all(texts: &[&str]) -> Result<Self> {
        let mut all = Self::default();
        for (index, text) in texts.iter().enumerate() {
            let one: Self = serde_json::from_str(text).context("the receiver's report")?;
            all.bearers.extend(one.bearers);
            let groups = one.mcptt.groups.into_iter();
            (all.mcptt.groups).extend(groups.map(|(id, group)| (format!("{index} {id}"), group)));
        }
        Ok(all)
    }

    /// The mean voice packet as it arrived, not as the compressor says.
    fn packet_on_air(&self) -> Result<f64> {
        // An MCPTT client's bearer carries control messages too.
        let groups = self.mcptt.groups.values();
        let voice = groups.map(|group| (group.voice_octets_on_air, group.voice_packets));
        let all = (self.sum("data_octets")?, self.sum("data_pdus")?);
        let (octets, packets) = voice.reduce(|a, b| (a.0 + b.0, a.1 + b.1)).unwrap_or(all);
        Ok(octets as f64 / packets.max(1) as f64)
    }

    fn sum(&self, counter: &str) -> Result<u64> {
        let counts = (self.bearers.iter()).map(|bearer| bearer.sync.get(counter)?.as_u64());
        (counts.sum::<Option<_>>())
            .with_context(|| format!("the receiver did not report {counter}"))
    }
}

impl Summary {
    pub(super) fn new(
        status: &Status,
        sent: &[Sent],
        restored: &[Restored],
        reports: &[&str],
        dropped: BTreeMap<String, u64>,
    ) -> Result<Self> {
        let report = Report::of_all(reports)?;
        // Payloads are random, so no two packets are alike.
        let mut awaited: HashMap<_, _> =
            (sent.iter().map(|it| (&it.packet.bytes, it.time))).collect();
        let latencies: Vec<_> = (restored.iter())
            .filter_map(|it| Some(it.time.saturating_sub(awaited.remove(&it.bytes)?)))
            .collect();

        let mean = |sum: usize| sum as f64 / sent.len().max(1) as f64;
        let header_in = mean(sent.iter().map(|it| it.packet.header_len).sum());
        let packet_in = mean(sent.iter().map(|it| it.packet.bytes.len()).sum());
        let packet_out = report.packet_on_air()?;
        let saved = if restored.is_empty() {
            0.0
        } else {
            packet_in - packet_out
        };

        let mut sync_faults = BTreeMap::new();
        for fault in SYNC_FAULTS {
            sync_faults.insert(fault, report.sum(fault)?);
        }
        sync_faults.retain(|_, count| *count > 0);
        Ok(Self {
            io: status.io,
            interfaces: status.interfaces.clone(),
            bearers: report.bearers.len(),
            sent: sent.len(),
            restored: latencies.len(),
            differing: restored.len() - latencies.len(),
            header_octets_in: header_in,
            header_octets_out: header_in - saved,
            bandwidth_saved_percent: 100.0 * saved / packet_in.max(1.0),
            latency_us: Latency::of(latencies),
            late_pdus: report.sum("late")?,
            sync_faults,
            dropped,
            runs: Vec::new(),
        })
    }

    /// Fails unless every packet came out identical, no other did, and SYNC was right.
    pub fn verdict(&self) -> Result<()> {
        let (missing, differing) = (self.sent - self.restored, self.differing);
        anyhow::ensure!(
            missing == 0 && differing == 0,
            "{missing} of the packets sent were not restored, and {differing} came out that differ \
             from those sent"
        );
        // A data plane that was kept off the CPU for long skips the empty sequences that it missed.
        let is_from_load = |fault: &&str| *fault == UNCLOSED && self.late_pdus > 0;
        anyhow::ensure!(self.sync_faults.keys().all(is_from_load), "SYNC had faults");
        self.runs.iter().try_for_each(Run::verdict)
    }
}

pub(super) fn describe_backend(status: &Status) -> String {
    backend(status.io, &status.interfaces)
}

fn backend(io: Backend, interfaces: &[InterfaceStatus]) -> String {
    let modes =
        (interfaces.iter()).map(|it| format!("{} {} {}", it.name, it.attach_mode, it.copy_mode));
    match modes.collect::<Vec<_>>().join(", ") {
        modes if modes.is_empty() => io.to_string(),
        modes => format!("{io} ({modes})"),
    }
}

fn list<K: fmt::Display>(counts: &BTreeMap<K, u64>) -> String {
    let words = counts.iter().map(|(name, count)| format!("{name} {count}"));
    words.collect::<Vec<_>>().join(", ")
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            sent,
            restored,
            differing,
            bearers,
            late_pdus,
            ..
        } = self;
        let Latency { p50, p90, p99, max } = self.latency_us;
        let (before, after) = (self.header_octets_in, self.header_octets_out);
        let faults = match list(&self.sync_faults) {
            faults if faults.is_empty() => "no fault".into(),
            faults => faults,
        };
        writeln!(f, "Back end   {}", backend(self.io, &self.interfaces))?;
        writeln!(
            f,
            "Packets    {sent} sent, {restored} restored, {differing} differing"
        )?;
        writeln!(f, "Headers    {before:.1} octets before, {after:.1} after")?;
        writeln!(f, "Bandwidth  {:.1}% saved", self.bandwidth_saved_percent)?;
        writeln!(
            f,
            "Latency    p50 {p50} µs, p90 {p90} µs, p99 {p99} µs, max {max} µs"
        )?;
        writeln!(
            f,
            "SYNC       {bearers} bearers, {faults}, {late_pdus} PDUs late"
        )?;
        if !self.dropped.is_empty() {
            writeln!(f, "Dropped    {}", list(&self.dropped))?;
        }
        self.runs.iter().try_for_each(|run| writeln!(f, "{run}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Voice;

    /// The summary of 100 packets, the nth of which took n ms, after `damage` to what came out.
    fn summary(damage: impl FnOnce(&mut Vec<Restored>)) -> Summary {
        let address = "192.0.2.1:5004".parse().unwrap();
        let sent: Vec<_> = (Voice::new(0, address, address).take(100))
            .map(|packet| Sent {
                time: packet.at,
                from: address,
                to: address,
                packet,
            })
            .collect();
        let mut restored: Vec<_> = (sent.iter().zip(1..))
            .map(|(it, n)| Restored {
                time: it.time + Duration::from_millis(n),
                bytes: it.packet.bytes.clone(),
            })
            .collect();
        damage(&mut restored);
        let mut sync = mbms_receiver::SyncCounters::default();
        sync.data_pdus = 100;
        sync.data_octets = sent
            .iter()
            .map(|it| it.packet.bytes.len() as u64 - 37)
            .sum();
        let report = serde_json::json!({ "bearers": [{ "sync": sync }] }).to_string();
        Summary::new(
            &Status::default(),
            &sent,
            &restored,
            &[&report],
            BTreeMap::new(),
        )
        .unwrap()
    }

    #[test]
    fn figures_come_from_what_arrived() {
        let summary = summary(|_| {});
        summary.verdict().unwrap();
        assert_eq!(summary.header_octets_in, 40.0);
        assert!((summary.header_octets_out - 3.0).abs() < 1e-9);
        let Latency { p50, p90, p99, max } = summary.latency_us;
        assert_eq!([p50, p90, p99, max], [50_000, 90_000, 99_000, 100_000]);
    }

    #[test]
    fn a_sync_fault_fails_unless_a_stall_explains_it() {
        for (fault, late_pdus, passes) in [
            (UNCLOSED, 0, false),
            (UNCLOSED, 1, true),
            ("lost", 1, false),
        ] {
            let mut summary = summary(|_| {});
            (summary.sync_faults, summary.late_pdus) = ([(fault, 1)].into(), late_pdus);
            assert_eq!(summary.verdict().is_ok(), passes);
        }
    }

    #[test]
    fn one_changed_missing_or_doubled_packet_fails() {
        let changed = summary(|packets| packets[7].bytes[31] ^= 1);
        let missing = summary(|packets| _ = packets.pop());
        let doubled = summary(|packets| {
            let bytes = packets[0].bytes.clone();
            packets.push(Restored {
                time: Duration::ZERO,
                bytes,
            });
        });
        for (summary, counts) in [(changed, (99, 1)), (missing, (99, 0)), (doubled, (100, 1))] {
            assert_eq!((summary.restored, summary.differing), counts);
            assert!(summary.verdict().is_err());
        }
    }
}
