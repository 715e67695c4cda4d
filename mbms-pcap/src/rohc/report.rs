//! What compression did to each flow.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::net::{IpAddr, SocketAddr};

use mbms_rohc::{PacketType, Profile};
use mbms_wire::udp::Datagram;
use serde::Serialize;

use crate::Tally;

/// The most flows that a report lists. Later ones share a last entry, which bounds the memory.
pub const MAX_FLOWS: usize = 10_000;

/// The outcome of compressing or decompressing a capture.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// What the input held.
    pub input: Tally,
    /// Packets left out because they could not be converted, by reason.
    pub failed: BTreeMap<&'static str, u64>,
    /// All packets written.
    pub total: Figures,
    /// Each flow, in order of first appearance.
    pub flows: Vec<FlowReport>,
}

/// One flow of a [`Report`].
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FlowReport {
    /// Its two ends: with ports if it is whole UDP datagrams, else addresses only.
    pub flow: String,
    /// Its figures.
    #[serde(flatten)]
    pub figures: Figures,
}

/// Figures of some packets. Profile 0x0000 replaces no header, so there the header counts as 0.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Figures {
    /// How many.
    pub packets: u64,
    /// The profiles used.
    pub profiles: Vec<String>,
    /// How many had each format.
    pub packet_types: BTreeMap<&'static str, u64>,
    /// The mean IP, UDP and RTP header.
    pub header_octets_plain: f64,
    /// The mean ROHC header that stands for it.
    pub header_octets_rohc: f64,
    /// How much smaller the ROHC packets are than the IP packets, payload included.
    pub saving_percent: f64,
    /// The longest that a listener who just missed a full header went on getting packets that it
    /// could not decompress.
    pub worst_late_entry_ms: f64,
}

/// One packet in both its forms.
pub(super) struct Sample<'a> {
    pub(super) packet: &'a [u8],
    pub(super) clock: u64,
    pub(super) cid: u16,
    pub(super) profile: Profile,
    pub(super) packet_type: PacketType,
    pub(super) plain_header: usize,
    pub(super) rohc_header: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Flow {
    Udp(SocketAddr, SocketAddr),
    Ip(IpAddr, IpAddr),
    Rest,
}

impl Flow {
    fn of(packet: &[u8]) -> Self {
        fn ends<const N: usize>(packet: &[u8], at: usize) -> Option<Flow>
        where
            IpAddr: From<[u8; N]>,
        {
            let [from, to] = *packet.get(at..)?.as_chunks::<N>().0.first_chunk()?;
            Some(Flow::Ip(from.into(), to.into()))
        }
        let flow = match (Datagram::parse(packet), packet.first()) {
            (Ok(udp), _) => Some(Self::Udp(udp.source(), udp.destination())),
            (_, Some(0x40..=0x4f)) => ends::<4>(packet, 12),
            (_, Some(0x60..=0x6f)) => ends::<16>(packet, 8),
            _ => None,
        };
        flow.unwrap_or(Self::Rest)
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp(from, to) => write!(f, "{from} > {to}"),
            Self::Ip(from, to) => write!(f, "{from} > {to}"),
            Self::Rest => f.write_str("other flows"),
        }
    }
}

#[derive(Default)]
struct Sums {
    packets: u64,
    profiles: BTreeSet<Profile>,
    packet_types: BTreeMap<&'static str, u64>,
    octets: u64,
    plain_headers: u64,
    rohc_headers: u64,
    worst_late_entry: u64,
}

impl Sums {
    fn add(&mut self, sample: &Sample<'_>, late_entry: u64) {
        self.packets += 1;
        self.profiles.insert(sample.profile);
        *(self.packet_types.entry(sample.packet_type.name())).or_default() += 1;
        self.octets += sample.packet.len() as u64;
        self.plain_headers += sample.plain_header as u64;
        self.rohc_headers += sample.rohc_header as u64;
        self.worst_late_entry = self.worst_late_entry.max(late_entry);
    }

    fn into_figures(self) -> Figures {
        let mean = |sum: u64| sum as f64 / self.packets.max(1) as f64;
        let saved = self.plain_headers as f64 - self.rohc_headers as f64;
        Figures {
            packets: self.packets,
            profiles: self.profiles.iter().map(Profile::to_string).collect(),
            header_octets_plain: mean(self.plain_headers),
            header_octets_rohc: mean(self.rohc_headers),
            saving_percent: 100.0 * saved / self.octets.max(1) as f64,
            worst_late_entry_ms: self.worst_late_entry as f64 / 1e6,
            packet_types: self.packet_types,
        }
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    total: Sums,
    flows: Vec<(Flow, Sums)>,
    places: HashMap<Flow, usize>,
    last_full_header: HashMap<u16, u64>,
    failed: BTreeMap<&'static str, u64>,
}

impl Ledger {
    pub(super) fn add(&mut self, sample: &Sample<'_>) {
        let full_header = self.last_full_header.entry(sample.cid);
        let full_header = full_header.or_insert(sample.clock);
        if sample.packet_type == PacketType::Ir {
            *full_header = sample.clock;
        }
        let late_entry = sample.clock.saturating_sub(*full_header);

        let mut flow = Flow::of(sample.packet);
        if self.flows.len() >= MAX_FLOWS && !self.places.contains_key(&flow) {
            flow = Flow::Rest;
        }
        let place = *self.places.entry(flow).or_insert_with(|| {
            self.flows.push((flow, Sums::default()));
            self.flows.len() - 1
        });
        self.flows[place].1.add(sample, late_entry);
        self.total.add(sample, late_entry);
    }

    pub(super) fn add_failure(&mut self, reason: &'static str) {
        *self.failed.entry(reason).or_default() += 1;
    }

    pub(super) fn into_report(self, input: Tally) -> Report {
        let flows = self.flows.into_iter().map(|(flow, sums)| FlowReport {
            flow: flow.to_string(),
            figures: sums.into_figures(),
        });
        Report {
            input,
            failed: self.failed,
            total: self.total.into_figures(),
            flows: flows.collect(),
        }
    }
}
