//! A thousand flows of voice, played to whatever is timed.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use mbms_rohc::HEADROOM;

use crate::host::thread_time;
use crate::traffic::{Shape, TICK, Traffic};

pub(super) const FLOWS: usize = Shape::THOUSAND_FLOWS.bearers;
/// Half a second, whose packets fill over 2 MB: more than an L2 cache.
const TICKS_PER_STRETCH: u32 = 25;
const WARM_STRETCHES: u32 = 2;
const TIMED_STRETCHES: u32 = 6;
/// As many packets as the data plane's workers take at a time.
const BATCH: usize = 32;

#[derive(Clone)]
pub(super) struct Slot {
    pub(super) flow: usize,
    pub(super) nanos: u64,
    pub(super) range: Range<usize>,
}

/// Packets in one buffer, each with [`HEADROOM`] before it.
#[derive(Default)]
struct Stretch {
    slots: Vec<Slot>,
    octets: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Workload(Vec<Stretch>);

impl Workload {
    pub(super) fn new() -> Self {
        let (mut traffic, mut workload) = (Traffic::new(Shape::THOUSAND_FLOWS), Self::default());
        for tick in 0..(WARM_STRETCHES + TIMED_STRETCHES) * TICKS_PER_STRETCH {
            for (flow, packet) in traffic.next_tick() {
                workload.push(flow, (TICK * tick).as_nanos() as u64, packet);
            }
        }
        workload
    }

    pub(super) fn push(&mut self, flow: usize, nanos: u64, packet: &[u8]) {
        let index = (nanos / (TICK * TICKS_PER_STRETCH).as_nanos() as u64) as usize;
        self.0.resize_with(index + 1, Stretch::default);
        let Stretch { slots, octets } = &mut self.0[index];
        octets.extend([0; HEADROOM]);
        let range = octets.len()..octets.len() + packet.len();
        octets.extend(packet);
        slots.push(Slot { flow, nanos, range });
    }

    pub(super) fn packets(&self) -> impl Iterator<Item = (&Slot, &[u8])> {
        self.0.iter().flat_map(|Stretch { slots, octets }| {
            slots.iter().map(|slot| (slot, &octets[slot.range.clone()]))
        })
    }

    pub(super) fn total_len(&self) -> usize {
        self.packets().map(|(_, packet)| packet.len()).sum()
    }

    /// Runs `work` on each batch, and returns packets a second. The clock stands still while a
    /// stretch is received into the one buffer that all of them use.
    pub(super) fn play(
        &self,
        mut work: impl FnMut(&[Slot], &mut [u8]) -> Result<()>,
    ) -> Result<f64> {
        let (mut slots, mut octets) = (Vec::new(), Vec::new());
        let (mut packets, mut spent) = (0, Duration::ZERO);
        for (index, stretch) in (0..).zip(&self.0) {
            slots.clone_from(&stretch.slots);
            octets.clone_from(&stretch.octets);
            let start = thread_time();
            for batch in slots.chunks(BATCH) {
                work(batch, &mut octets)?;
            }
            if index >= WARM_STRETCHES {
                (packets, spent) = (packets + slots.len(), spent + (thread_time() - start));
            }
        }
        Ok(packets as f64 / spent.as_secs_f64())
    }
}
