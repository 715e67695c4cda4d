//! Trials in the lab, with our own generator and sink.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;

use super::SHAPE;
use super::forwarder::{Forwarder, Subject};
use super::search::Trial;
use crate::audit::Audit;
use crate::net::Lab;
use crate::net::generator::{Generator, Script};
use crate::net::sink::{CLOSING_FRAME_LEN, Keep, Sink};
use crate::traffic::{OUTER_HEADER_LEN, Stages};

/// Five seconds of voice.
pub(super) const SCRIPT_TICKS: usize = 250;
/// Enough to take every stream past its first full headers.
const CHECKED_PACKETS: usize = 20_000;
/// As many packets as cannot overflow a ring.
const WINDOW: usize = 1000;
/// After the last packet has gone, this share of the trial's time is left for it to arrive.
const GRACE: f64 = 0.03;
const POLL: Duration = Duration::from_micros(200);
pub(super) const LATENCY_PACKETS: usize = 60_000;

pub(super) struct Trials<'a> {
    lab: &'a Lab,
    generator: Generator,
    /// To all ports, and to one.
    scripts: [Script; 2],
    /// Never read, so it is full and only counts.
    counter: Sink,
    position: usize,
}

impl<'a> Trials<'a> {
    pub(super) fn new(lab: &'a Lab) -> Result<Self> {
        let addresses = &lab.site.addresses;
        let script = |ports| Script::of(SHAPE, SCRIPT_TICKS, ports, addresses, lab.input_mac);
        Ok(Self {
            lab,
            generator: Generator::open(&lab.server)?,
            scripts: [SHAPE.bearers, 1].map(script),
            counter: Sink::open(&lab.gateway, Keep::VoiceOnly, 0)?,
            position: 0,
        })
    }

    fn play(&mut self, subject: Subject, count: usize, rate: f64, before: impl FnMut(usize)) {
        let script = &self.scripts[usize::from(subject.ports() == 1)];
        let range = self.position..self.position + count;
        self.position = range.end;
        self.generator.pace(script, range, rate, before);
    }

    /// Waits until `count` packets have arrived in all, or no more do.
    fn drain(&mut self, count: u64, patience: Duration) -> Result<()> {
        let (mut seen, mut since) = (self.counter.count()?, Instant::now());
        while seen < count && since.elapsed() < patience {
            std::thread::sleep(POLL);
            if seen != self.counter.count()? {
                (seen, since) = (self.counter.count()?, Instant::now());
            }
        }
        Ok(())
    }

    /// Warms a new forwarder up with the start of the traffic, and checks all that comes out.
    pub(super) fn check(&mut self, subject: Subject, forwarder: &Forwarder) -> Result<()> {
        let mut sink = Sink::open(&self.lab.gateway, Keep::ClosingsToo, 16 * WINDOW)?;
        let mut frames = Vec::new();
        let before = self.counter.count()?;
        self.position = 0;
        while self.position < CHECKED_PACKETS {
            self.play(subject, WINDOW, f64::MAX, |_| ());
            self.drain(before + self.position as u64, Duration::from_secs(5))?;
            sink.read(|frame, time| frames.push((frame.to_vec(), time)));
        }
        if let Forwarder::Product(_) = forwarder {
            let mut audit = Audit::new(SHAPE, Stages::ALL)?;
            (frames.iter()).for_each(|(frame, time)| audit.inspect(frame, *time));
            return audit.finish(self.position as u64);
        }
        let script = &self.scripts[0];
        let payloads = |frames: &mut dyn Iterator<Item = &[u8]>| {
            let mut payloads = Vec::from_iter(frames.map(|it| it[OUTER_HEADER_LEN..].to_vec()));
            payloads.sort_unstable();
            payloads
        };
        let sent = payloads(&mut (0..self.position).map(|index| script.frame(index)));
        let got = payloads(&mut frames.iter().map(|(frame, _)| &frame[..]));
        ensure!(got == sent, "what came out is not what went in");
        Ok(())
    }

    pub(super) fn offer(&mut self, subject: Subject, rate: f64, time: Duration) -> Result<Trial> {
        let offered = (rate * time.as_secs_f64()) as u64;
        let (before, start) = (self.counter.count()?, Instant::now());
        self.play(subject, offered as usize, rate, |_| ());
        let deadline = Instant::now() + time.mul_f64(GRACE);
        let mut arrived = 0;
        while arrived < offered && (arrived == 0 || Instant::now() < deadline) {
            arrived = self.counter.count()? - before;
            ensure!(start.elapsed() < mbms_lab::PATIENCE, "nothing comes out");
            let pause = Instant::now();
            while arrived < offered && pause.elapsed() < POLL {}
        }
        let rate = arrived as f64 / start.elapsed().as_secs_f64();
        self.drain(before + offered, Duration::from_millis(25))?;
        Ok(Trial {
            offered,
            arrived,
            rate,
        })
    }

    /// Nanoseconds from each packet's send call to its arrival; `None` if one was lost.
    pub(super) fn latencies(
        &mut self,
        subject: Subject,
        rate: f64,
        sink: &mut Sink,
    ) -> Result<Option<Histogram<u64>>> {
        sink.read(|_, _| ());
        let (first, before) = (self.position, self.counter.count()?);
        let mut sent_at = vec![Duration::MAX; LATENCY_PACKETS];
        let mut times = sent_at.iter_mut();
        self.play(subject, LATENCY_PACKETS, rate, |count| {
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            times.by_ref().take(count).for_each(|time| *time = now);
        });
        self.drain(before + LATENCY_PACKETS as u64, Duration::from_millis(50))?;

        let (mut histogram, mut sent) = (Histogram::new(3)?, (first..).zip(sent_at));
        sink.read(|frame, arrived_at| {
            // One queue keeps the order, and the end of the speech tells the packet.
            let speech = &frame[CLOSING_FRAME_LEN.max(frame.len() - 16)..];
            if let Some((index, sent_at)) = sent.next()
                && self.scripts[0].frame(index).ends_with(speech)
            {
                histogram += arrived_at.saturating_sub(sent_at).as_nanos() as u64;
            }
        });
        Ok((histogram.len() == LATENCY_PACKETS as u64).then_some(histogram))
    }
}
