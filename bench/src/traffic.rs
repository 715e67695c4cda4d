//! Many streams of push-to-talk voice, interleaved at random, and the flows that carry them.
//!
//! Each stream plays a long recording of [`Voice`] from a place of its own. So the mix of speech,
//! silence and talker changes is the long-run one from the first moment, and what a stream should
//! deliver next is known without keeping what was sent.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::OnceLock;
use std::time::Duration;

use mbms_api::{
    Feed, Flow, InnerHeader, Input, Output, PacketFilter, Rohc, RohcProfile, RohcRule, SyncSettings,
};
use mbms_lab::Voice;
use mbms_wire::ethernet::Mac;
use mbms_wire::{Envelope, Simd, Template};

/// One voice frame. A stream sends at most one packet in each.
pub(crate) const TICK: Duration = Duration::from_millis(20);
/// In a SYNC sequence and MSP of 80 ms.
pub(crate) const TICKS_PER_SEQUENCE: usize = 4;
/// Streams begin within one full-header period, or all their full headers would coincide.
pub(crate) const START_TICKS: usize = 24;
pub(crate) const MAX_STREAMS_PER_BEARER: usize = 8;
/// The IP, UDP and RTP headers of a voice packet.
pub(crate) const VOICE_HEADER_LEN: usize = 40;
/// Of those, what a feed adds.
pub(crate) const FED_HEADER_LEN: usize = 28;
/// The Ethernet, IP and UDP headers around it.
pub(crate) const OUTER_HEADER_LEN: usize = 42;
/// Bearer `n` has this port plus `n`, on both sides.
const FIRST_PORT: u16 = 10_000;
const FIRST_GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 0, 1);
const RTP_PORT: u16 = 5004;
const TALKERS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 4)), RTP_PORT);
const LONGEST_PACKET: usize = 97;
/// About a quarter of an hour.
const TAPE_TICKS: usize = 45_000;
/// Above what uncompressed speech needs, so that the policer runs and drops nothing.
const BIT_RATE_PER_STREAM: u64 = 64_000;

/// What a talk group sends in each tick: an IP packet, or nothing.
struct Tape {
    lengths: Vec<u8>,
    packets: Vec<[u8; LONGEST_PACKET]>,
}

fn group_address(group: usize) -> SocketAddr {
    let address = Ipv4Addr::from_bits(FIRST_GROUP.to_bits() + group as u32);
    (address, RTP_PORT).into()
}

impl Tape {
    fn of(group: usize) -> &'static Self {
        static TAPES: [OnceLock<Tape>; MAX_STREAMS_PER_BEARER] =
            [const { OnceLock::new() }; MAX_STREAMS_PER_BEARER];
        TAPES[group].get_or_init(|| Self::record(group))
    }

    /// It ends in the pause before a new talker, so that it can be played in a loop.
    fn record(group: usize) -> Self {
        const PAUSE_TICKS: usize = 20;
        let (mut lengths, mut packets) = (Vec::new(), Vec::new());
        for packet in Voice::new(group as u64, TALKERS, group_address(group)) {
            let tick = (packet.at.as_nanos() / TICK.as_nanos()) as usize;
            let is_new_talker = tick > lengths.len() + PAUSE_TICKS;
            lengths.resize(tick, 0);
            packets.resize(tick + 1, [0; LONGEST_PACKET]);
            if is_new_talker && tick >= TAPE_TICKS {
                break;
            }
            lengths.push(packet.bytes.len() as u8);
            packets[tick][..packet.bytes.len()].copy_from_slice(&packet.bytes);
        }
        Self { lengths, packets }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Stream {
    tape: &'static Tape,
    offset: usize,
    first_tick: usize,
    pub(crate) bearer: usize,
}

impl Stream {
    pub(crate) fn packet_at(&self, tick: usize) -> Option<&'static [u8]> {
        let place = (self.offset + tick) % self.tape.lengths.len();
        let len = usize::from(self.tape.lengths[place]);
        (len > 0 && tick >= self.first_tick).then(|| &self.tape.packets[place][..len])
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) bearers: usize,
    pub(crate) streams_per_bearer: usize,
}

impl Shape {
    pub(crate) const THOUSAND_FLOWS: Self = Self::new(1000, 1);

    pub(crate) const fn new(bearers: usize, streams_per_bearer: usize) -> Self {
        Self {
            bearers,
            streams_per_bearer,
        }
    }

    pub(crate) fn stream_count(self) -> usize {
        self.bearers * self.streams_per_bearer
    }

    /// The streams, bearer by bearer. They are the same at every call.
    pub(crate) fn streams(self) -> Vec<Stream> {
        let mut random = fastrand::Rng::with_seed(1);
        let stream = |index| Stream {
            tape: Tape::of(index % self.streams_per_bearer),
            offset: random.usize(..TAPE_TICKS),
            first_tick: random.usize(..START_TICKS),
            bearer: index / self.streams_per_bearer,
        };
        (0..self.stream_count()).map(stream).collect()
    }

    /// The index of the stream that sent this IP packet on the bearer with this port.
    pub(crate) fn stream_of(self, port: u16, packet: &[u8]) -> Option<usize> {
        let bearer = usize::from(port.checked_sub(FIRST_PORT)?);
        let group = usize::from(packet.get(19)?.checked_sub(FIRST_GROUP.octets()[3])?);
        (bearer < self.bearers && group < self.streams_per_bearer)
            .then_some(bearer * self.streams_per_bearer + group)
    }
}

/// The packets of all streams, a tick at a time.
pub(crate) struct Traffic {
    streams: Vec<Stream>,
    random: fastrand::Rng,
    /// How many ticks have been played.
    pub(crate) ticks: usize,
}

impl Traffic {
    pub(crate) fn new(shape: Shape) -> Self {
        Self {
            streams: shape.streams(),
            random: fastrand::Rng::with_seed(2),
            ticks: 0,
        }
    }

    /// The next tick's packets with their bearers, in an order that differs from tick to tick.
    pub(crate) fn next_tick(&mut self) -> Vec<(usize, &'static [u8])> {
        let due = |stream: &Stream| Some((stream.bearer, stream.packet_at(self.ticks)?));
        let mut packets: Vec<_> = self.streams.iter().filter_map(due).collect();
        self.random.shuffle(&mut packets);
        self.ticks += 1;
        packets
    }
}

/// The stages of a flow, besides parsing, outer headers and counters.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stages {
    pub(crate) police: bool,
    pub(crate) sync: bool,
    pub(crate) rohc: bool,
    /// Bare RTP comes to a feed, as in the participating function.
    pub(crate) feed: bool,
}

impl Stages {
    pub(crate) const ALL: Self = Self {
        police: true,
        sync: true,
        rohc: true,
        feed: false,
    };
}

/// The addresses of the three parties.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Addresses {
    pub(crate) server: Ipv4Addr,
    pub(crate) mb2u: Ipv4Addr,
    pub(crate) gateway: Ipv4Addr,
}

pub(crate) fn port(bearer: usize) -> u16 {
    FIRST_PORT + bearer as u16
}

impl Addresses {
    pub(crate) const LAB: Self = Self {
        server: Ipv4Addr::new(192, 0, 2, 1),
        mb2u: Ipv4Addr::new(192, 0, 2, 2),
        gateway: Ipv4Addr::new(198, 51, 100, 2),
    };

    /// A bearer's flow as a BM-SC would put it: 0x0101 with a full header every 0.5 s.
    pub(crate) fn flow(&self, bearer: usize, streams: usize, stages: Stages) -> Flow {
        let rule = |group| {
            let (mut filter, to) = (PacketFilter::default(), group_address(group));
            filter.destination = Some(to.ip().into());
            filter.destination_port = Some(to.port());
            RohcRule::new(filter, RohcProfile::RtpV2)
        };
        let senders = vec![IpAddr::V4(self.server).into()];
        let mut flow = Flow::new(
            Input::new((self.mb2u, port(bearer)).into(), senders),
            Output::new((self.gateway, port(bearer)).into()),
        );
        flow.rohc = (stages.rohc).then(|| Rohc::new(15, (0..streams).map(rule).collect()));
        flow.max_bit_rate = (stages.police).then_some(BIT_RATE_PER_STREAM * streams as u64);
        flow.sync = stages.sync.then(SyncSettings::default);
        if stages.feed {
            let inner = InnerHeader::new(TALKERS, group_address(0));
            flow.feeds = vec![Feed::new(flow.input.clone(), Some(inner))];
            (flow.input.address).set_port(port(bearer) + FIRST_PORT);
        }
        flow
    }
}

/// Puts voice packets into MB2-U frames, with right checksums.
pub(crate) struct Framer {
    templates: Vec<Template>,
    buffer: [u8; Template::ROOM + LONGEST_PACKET],
    simd: Simd,
}

impl Framer {
    pub(crate) fn new(addresses: &Addresses, bearers: usize, destination_mac: Mac) -> Self {
        let template = |bearer| {
            let envelope = Envelope {
                source_mac: [2, 0, 0, 0, 0, 9],
                destination_mac,
                vlan: None,
                source: (addresses.server, port(bearer)).into(),
                destination: (addresses.mb2u, port(bearer)).into(),
                dscp: 0,
                ttl: 64,
            };
            Template::new(&envelope).expect("both ends are IPv4")
        };
        Self {
            templates: (0..bearers).map(template).collect(),
            buffer: [0; _],
            simd: Simd::detect(),
        }
    }

    pub(crate) fn frame(&mut self, bearer: usize, packet: &[u8]) -> &[u8] {
        let frame = &mut self.buffer[..Template::ROOM + packet.len()];
        frame[Template::ROOM..].copy_from_slice(packet);
        let start = self.templates[bearer].wrap(frame, Template::ROOM, 0, self.simd);
        &frame[start..]
    }
}
