//! 10,000 bearers: whether their sequences are closed on time, and the memory that they take.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mbms_api::{Backend, SyncSettings};
use mbms_wire::Simd;
use mbms_wire::sync::{Body, Pdu, TIMESTAMP_UNIT_MS};
use mbms_wire::udp::Datagram;

use crate::audit;
use crate::host::Pinned;
use crate::net::generator::Generator;
use crate::net::plane::Plane;
use crate::net::sink::{Keep, Sink};
use crate::net::{self, Lab};
use crate::report::{Bound, Medium, Row, Unit};
use crate::traffic::{Framer, Shape};

const SHAPE: Shape = Shape::new(10_000, 8);
/// As many packets as cannot overflow a ring.
const WINDOW: usize = 1000;

pub(crate) fn rows(quick: bool) -> Result<Vec<Row>> {
    let sync = SyncSettings::default();
    let what = "Last closing PDU of 10,000 idle bearers";
    let closing = Row::new("closing", what, Medium::Wire, Unit::Nanoseconds)
        .require(Bound::AtMost(f64::from(sync.sequence_ms) * 1e6));
    let what = "Memory of 10,000 bearers of 8 streams";
    let memory =
        Row::new("memory", what, Medium::Wire, Unit::Mebibytes).require(Bound::AtMost(128.0));
    net::if_possible([closing, memory], |[closing, memory]| {
        let lab = Lab::new()?;
        let plane = Plane::start(&lab.site, Backend::AfXdp)?;
        plane.carry(&lab.site, SHAPE)?;
        let sequences = if quick { 8 } else { 120 };
        let _pinned = Pinned::to(net::cpus()[0]);
        let delays = closing_delays(&lab, &sync, sequences)?;
        let worst = delays.iter().copied().fold(0.0, f64::max) / 1e6;
        let closing = closing.measured(&delays).note(format!(
            "after its sequence has ended; at worst {worst:.1} ms. An eNB needs it after {} ms",
            sync.sequence_ms + sync.delay_ms
        ));
        give_each_stream_a_context(&lab, &plane)?;
        let memory = memory.measured(&[plane.memory("VmRSS")?]).note(format!(
            "resident, without the UMEM and the kernel's sockets; at its peak {:.0} MiB",
            plane.memory("VmHWM")?
        ));
        Ok([closing, memory])
    })
}

/// For each of some sequences in a row, the nanoseconds from its end to its last closing PDU.
fn closing_delays(lab: &Lab, sync: &SyncSettings, sequences: usize) -> Result<Vec<f64>> {
    let mut sink = Sink::open(&lab.gateway, Keep::ClosingsToo, 10 * SHAPE.bearers)?;
    let (period, lead) = (i64::from(sync.period_ms), sync.sequence_ms + sync.delay_ms);
    // By the millisecond at which the sequence ended: the bearers' ports, and the last arrival.
    let mut rounds: BTreeMap<i64, (Vec<u16>, Duration)> = BTreeMap::new();
    let (start, mut strays) = (Instant::now(), 0);
    // The first and the last are seen only in part.
    while rounds.len() < sequences + 2 {
        ensure!(start.elapsed() < mbms_lab::PATIENCE, "no closing PDUs come");
        std::thread::sleep(Duration::from_millis(50));
        sink.read(|frame, time| {
            let Some((port, stamp)) = closing_in(frame) else {
                return strays += 1;
            };
            let now = time.as_millis() as i64;
            let ended = now - (now - (stamp - i64::from(lead))).rem_euclid(period);
            let round = rounds.entry(ended).or_default();
            round.0.push(port);
            round.1 = time;
        });
    }
    ensure!(strays == 0, "{strays} frames are no closing PDUs");
    let (mut previous, _) = rounds.pop_first().context("no sequence")?;
    let delay = |(ended, (mut ports, last)): (i64, (Vec<u16>, Duration))| {
        let step = ended - std::mem::replace(&mut previous, ended);
        ensure!(
            step == i64::from(sync.sequence_ms),
            "a sequence was skipped"
        );
        ports.sort_unstable();
        let all = (0..SHAPE.bearers).map(crate::traffic::port);
        ensure!(ports.into_iter().eq(all), "a bearer was not closed once");
        Ok((last - Duration::from_millis(ended as u64)).as_nanos() as f64)
    };
    rounds.into_iter().take(sequences).map(delay).collect()
}

/// The bearer's port, and the timestamp in milliseconds.
fn closing_in(frame: &[u8]) -> Option<(u16, i64)> {
    let datagram = Datagram::parse(frame.get(mbms_wire::ethernet::HEADER_LEN..)?).ok()?;
    let pdu = Pdu::parse(datagram.payload(), Simd::PORTABLE).ok()?;
    let stamp = i64::from(pdu.position.timestamp) * i64::from(TIMESTAMP_UNIT_MS);
    matches!(pdu.body, Body::Closing(..)).then_some((datagram.destination().port(), stamp))
}

/// Sends each stream's first packets, and checks that all were passed on.
fn give_each_stream_a_context(lab: &Lab, plane: &Plane) -> Result<()> {
    const EACH: usize = 2;
    let mut generator = Generator::open(&lab.server)?;
    let mut framer = Framer::new(&lab.site.addresses, SHAPE.bearers, lab.input_mac);
    let (mut counter, mut sent) = (Sink::open(&lab.gateway, Keep::VoiceOnly, 0)?, 0);
    for streams in SHAPE.streams().chunks(WINDOW / EACH) {
        for stream in streams {
            for packet in (0..).filter_map(|tick| stream.packet_at(tick)).take(EACH) {
                generator.send([framer.frame(stream.bearer, packet)]);
                sent += 1;
            }
        }
        let has_passed = || Some(counter.count()).filter(|it| !matches!(it, Ok(n) if *n < sent));
        mbms_lab::wait_until("the voice to pass", has_passed)??;
    }
    audit::all_sent(&plane.settled(sent)?, sent)
}
