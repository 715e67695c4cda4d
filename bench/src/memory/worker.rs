//! One worker's pipeline on rings in memory, with the benchmark as its NIC and its clock.

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mbms_dataplane::testing::{Now, Rig};
use mbms_wire::Simd;

use crate::audit::{self, Audit};
use crate::host::thread_time;
use crate::traffic::{
    Addresses, FED_HEADER_LEN, Framer, OUTER_HEADER_LEN, START_TICKS, Shape, Stages, TICK,
    TICKS_PER_SEQUENCE, Traffic, VOICE_HEADER_LEN,
};

/// Packets put on the receive ring before the worker starts on them. At three cache lines each
/// they are 1.5 MiB, spread over 16 MiB of frames, which is more than its L2 cache holds.
const RING: usize = 8192;
/// About this many streams' ticks make a round.
const ROUND: usize = 320_000;
/// The virtual clock starts at a whole SYNC period in 2027.
const SINCE_1970: Duration = Duration::from_secs(1_800_000_000);

/// What handles the frames.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Loop {
    Pipeline,
    Touch,
}

pub(super) struct Worker {
    rig: Rig,
    handler: Loop,
    shape: Shape,
    /// The octets of each packet that the pipeline adds itself.
    withheld: usize,
    traffic: Traffic,
    framer: Framer,
    /// What is left of the present tick, the earliest last.
    pending: Vec<(Now, usize, &'static [u8])>,
    /// When each packet on the receive ring arrived.
    arrivals: Vec<Now>,
    offered: u64,
    drained: u64,
}

fn at(time: Duration) -> Now {
    Now {
        nanos: time.as_nanos() as u64,
        offset: SINCE_1970.as_nanos() as i64,
    }
}

impl Worker {
    fn new(shape: Shape, simd: Simd, handler: Loop) -> Result<Self> {
        Ok(Self {
            rig: Rig::new(2 * RING + shape.bearers, simd)?,
            withheld: 0,
            handler,
            shape,
            traffic: Traffic::new(shape),
            framer: Framer::new(&Addresses::LAB, shape.bearers, [2, 0, 0, 0, 0, 1]),
            pending: Vec::new(),
            arrivals: Vec::with_capacity(RING),
            offered: 0,
            drained: 0,
        })
    }

    /// The baseline: the same rings and traffic, and [`touch`] in place of the pipeline.
    pub(super) fn touching() -> Result<Self> {
        Self::new(Shape::THOUSAND_FLOWS, Simd::detect(), Loop::Touch)
    }

    /// A pipeline whose streams are all under way, and whose output so far was restored in full.
    pub(super) fn audited(shape: Shape, stages: Stages, simd: Simd) -> Result<Self> {
        let mut worker = Self::with_flows(shape, stages, simd)?;
        let mut audit = Audit::new(shape, stages)?;
        let ticks = worker
            .round_ticks()
            .max(START_TICKS + 2 * TICKS_PER_SEQUENCE);
        worker.play(ticks, |frame, time| audit.inspect(frame, time))?;
        audit.finish(worker.offered)?;
        Ok(worker)
    }

    fn with_flows(shape: Shape, stages: Stages, simd: Simd) -> Result<Self> {
        let mut worker = Self::new(shape, simd, Loop::Pipeline)?;
        for bearer in 0..shape.bearers {
            let flow = Addresses::LAB.flow(bearer, shape.streams_per_bearer, stages);
            worker.rig.put(bearer as u32, &flow, at(Duration::ZERO))?;
            if let [feed] = &flow.feeds[..] {
                let slot = shape.bearers + bearer;
                worker.rig.put_feed(slot as u32, bearer as u32, feed);
                worker.withheld = FED_HEADER_LEN;
            }
        }
        Ok(worker)
    }

    /// Whole sequences, so that every round has its true share of closing PDUs and full headers.
    fn round_ticks(&self) -> usize {
        (ROUND / self.shape.stream_count()).next_multiple_of(TICKS_PER_SEQUENCE)
    }

    /// Plays `ticks` without timing them, and shows the output with its time.
    fn play(&mut self, ticks: usize, mut inspect: impl FnMut(&[u8], Duration)) -> Result<()> {
        for _ in 0..ticks {
            let end = self.traffic.ticks + 1;
            while self.fill(end)? > 0 {
                self.work();
                self.drain(|frame| inspect(frame, SINCE_1970 + TICK * end as u32));
            }
        }
        Ok(())
    }

    /// Packets for each second of this thread's time in [`Self::work`].
    pub(super) fn round(&mut self) -> Result<f64> {
        // Another subject has had the caches.
        self.play(1, |_, _| {})?;
        let end = self.traffic.ticks + self.round_ticks();
        let (mut packets, mut time) = (0, Duration::ZERO);
        while let filled @ 1.. = self.fill(end)? {
            let start = thread_time();
            self.work();
            time += thread_time() - start;
            packets += filled;
            self.drain(|_| {});
        }
        self.check()?;
        Ok(packets as f64 / time.as_secs_f64())
    }

    /// Fills the receive ring with as many whole sequences as are sure to fit.
    pub(super) fn fill_sequences(&mut self) -> Result<usize> {
        let sequences = RING / self.shape.stream_count() / TICKS_PER_SEQUENCE;
        self.fill(self.traffic.ticks + sequences * TICKS_PER_SEQUENCE)
    }

    /// Fills the receive ring, with traffic from before the tick `end`.
    fn fill(&mut self, end: usize) -> Result<usize> {
        self.arrivals.clear();
        while self.arrivals.len() < RING {
            if let Some((now, bearer, packet)) = self.pending.pop() {
                let frame = self.framer.frame(bearer, &packet[self.withheld..]);
                ensure!(self.rig.inject(frame), "no frame is free");
                self.arrivals.push(now);
            } else if self.traffic.ticks < end {
                let start = TICK * self.traffic.ticks as u32;
                let packets = self.traffic.next_tick();
                let gap = TICK / packets.len().max(1) as u32;
                let timed = packets.into_iter().enumerate().rev();
                self.pending.extend(timed.map(|(place, (bearer, packet))| {
                    (at(start + gap * place as u32), bearer, packet)
                }));
            } else {
                break;
            }
        }
        self.offered += self.arrivals.len() as u64;
        Ok(self.arrivals.len())
    }

    /// Moves all frames from the receive ring to the transmit ring: the part that is timed.
    pub(super) fn work(&mut self) {
        match self.handler {
            Loop::Pipeline => timed_pipeline(&mut self.rig, &self.arrivals),
            Loop::Touch => timed_touch(&mut self.rig),
        }
    }

    pub(super) fn drain(&mut self, mut inspect: impl FnMut(&[u8])) {
        self.rig.drain(|frame| {
            self.drained += 1;
            inspect(frame);
        });
    }

    /// Fails if a packet or a frame has gone missing.
    pub(super) fn check(&self) -> Result<()> {
        let counters = self.rig.counters();
        if self.handler == Loop::Pipeline {
            audit::all_sent(&counters, self.offered)?;
        }
        let (due, drained) = (self.offered + counters.closing_sent, self.drained);
        ensure!(due == drained, "{drained} of {due} frames came out");
        ensure!(self.rig.frames_in_use() == 0, "frames have leaked");
        Ok(())
    }

    /// What the work so far consisted of.
    pub(super) fn mix(&self) -> Mix {
        let counters = self.rig.counters();
        let per_packet = |count: u64| count as f64 / counters.sent as f64;
        let saved = per_packet(counters.octets_in) - per_packet(counters.octets_out);
        Mix {
            header_octets: VOICE_HEADER_LEN as f64 - saved,
            closings_per_packet: per_packet(counters.closing_sent),
        }
    }
}

pub(super) struct Mix {
    pub(super) header_octets: f64,
    pub(super) closings_per_packet: f64,
}

/// Each batch is handled at the time of its first packet.
#[inline(never)]
fn timed_pipeline(rig: &mut Rig, arrivals: &[Now]) {
    let mut taken = 0;
    while let Some(&now) = arrivals.get(taken) {
        // A real worker reads the clock for each batch.
        black_box(Instant::now());
        taken += rig.turn(now);
    }
}

#[inline(never)]
fn timed_touch(rig: &mut Rig) {
    let (header, mut seen) = (black_box([0x5a; OUTER_HEADER_LEN]), 0);
    while rig.turn_with(|frame| seen ^= touch(frame, &header)) > 0 {}
    black_box(seen);
}

/// The least that can be called reading a frame: a word from each cache line of it.
#[inline]
fn touch(frame: &mut [u8], header: &[u8; OUTER_HEADER_LEN]) -> u64 {
    let last = frame.len() - 8;
    let word = |place: usize| u64::from_ne_bytes(*frame[place..].first_chunk().expect("a word"));
    let seen = word(0) ^ word(last.min(64)) ^ word(last);
    frame[..OUTER_HEADER_LEN].copy_from_slice(header);
    seen
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHAPE: Shape = Shape::new(5, 2);

    /// Audits two seconds of output, after `tamper` has had its way with the frames.
    fn audit(tamper: impl FnOnce(&mut Vec<(Vec<u8>, Duration)>)) -> Result<()> {
        let mut worker = Worker::with_flows(SHAPE, Stages::ALL, Simd::detect())?;
        let mut frames = Vec::new();
        worker.play(100, |frame, time| frames.push((frame.to_vec(), time)))?;
        worker.check()?;
        tamper(&mut frames);
        let mut audit = Audit::new(SHAPE, Stages::ALL)?;
        (frames.iter()).for_each(|(frame, time)| audit.inspect(frame, *time));
        audit.finish(worker.offered)
    }

    #[test]
    fn the_audit_passes_true_output_only() {
        let find = |frames: &[(Vec<u8>, Duration)], is_voice: bool| {
            let is_meant = |(frame, _): &(Vec<u8>, _)| (frame.len() > 100) == is_voice;
            200 + frames[200..].iter().position(is_meant).unwrap()
        };
        audit(|_| {}).unwrap();
        for is_voice in [true, false] {
            audit(|frames| drop(frames.remove(find(frames, is_voice)))).unwrap_err();
        }
        for hides_from_udp in [true, false] {
            let flip_a_bit = |frames: &mut Vec<(Vec<u8>, _)>| {
                let place = find(frames, true);
                frames[place].0[90] ^= 1;
                if hides_from_udp {
                    frames[place].0[40..42].fill(0);
                }
            };
            audit(flip_a_bit).unwrap_err();
        }
    }

    #[test]
    fn a_dropped_packet_fails_the_round() {
        let mut worker = Worker::with_flows(SHAPE, Stages::ALL, Simd::detect()).unwrap();
        worker.rig.remove(3, at(Duration::ZERO));
        worker.play(100, |_, _| {}).unwrap();
        assert!(worker.check().unwrap_err().to_string().contains("no_flow"));
    }
}
