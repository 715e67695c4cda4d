//! Rounds of compressing and decompressing with profile 0x0001, by us and by librohc.
//!
//! Each flow has a channel of its own. A round starts with new channels, and times the traffic
//! after their first second. Each side decompresses what it compressed itself.

use std::hint::black_box;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use mbms_rohc::{
    Compressor, CompressorConfig, DecompressError, Decompressor, DecompressorConfig, HEADROOM,
    Profile, Restored, Time, Treatment, Version,
};

use super::librohc::Librohc;
use crate::host::thread_time;
use crate::traffic::{Shape, TICK, Traffic};

const SHAPE: Shape = Shape::THOUSAND_FLOWS;
const MAX_CID: u16 = 15;
const WARM_TICKS: u32 = 50;
const TIMED_TICKS: u32 = 150;
/// As many packets as the data plane's workers take at a time.
const BATCH: usize = 32;
/// librohc counts packets between full headers: this is 0.5 s of speech.
const LIBROHC_REFRESH: usize = 25;

#[derive(Clone)]
struct Slot {
    flow: usize,
    nanos: u64,
    range: Range<usize>,
}

/// Packets in one buffer, each with [`HEADROOM`] before it.
#[derive(Clone, Default)]
pub(super) struct Workload {
    slots: Vec<Slot>,
    octets: Vec<u8>,
}

impl Workload {
    pub(super) fn new() -> Self {
        let (mut traffic, mut workload) = (Traffic::new(SHAPE), Self::default());
        for tick in 0..WARM_TICKS + TIMED_TICKS {
            for (flow, packet) in traffic.next_tick() {
                workload.push(flow, (TICK * tick).as_nanos() as u64, packet);
            }
        }
        workload
    }

    fn push(&mut self, flow: usize, nanos: u64, packet: &[u8]) {
        self.octets.extend([0; HEADROOM]);
        let range = self.octets.len()..self.octets.len() + packet.len();
        self.octets.extend(packet);
        self.slots.push(Slot { flow, nanos, range });
    }

    fn packet(&self, slot: &Slot) -> &[u8] {
        &self.octets[slot.range.clone()]
    }

    fn packets(&self) -> impl Iterator<Item = &[u8]> {
        self.slots.iter().map(|slot| self.packet(slot))
    }

    fn total_len(&self) -> usize {
        self.packets().map(<[u8]>::len).sum()
    }
}

/// Runs `work` on each batch, and returns packets a second.
fn time(slots: &mut [Slot], mut work: impl FnMut(&mut [Slot]) -> Result<()>) -> Result<f64> {
    let warm = (TICK * WARM_TICKS).as_nanos() as u64;
    let (warm, timed) = slots.split_at_mut(slots.partition_point(|slot| slot.nanos < warm));
    warm.chunks_mut(BATCH).try_for_each(&mut work)?;
    let start = thread_time();
    timed.chunks_mut(BATCH).try_for_each(&mut work)?;
    Ok(timed.len() as f64 / (thread_time() - start).as_secs_f64())
}

/// An implementation whose output has been checked. A round gives packets a second.
pub(super) trait Subject {
    fn compress(&self) -> Result<f64>;
    fn decompress(&self) -> Result<f64>;
}

pub(super) struct Ours<'a> {
    ip: &'a Workload,
    rohc: Workload,
}

fn listeners<T: Clone>() -> Result<Vec<Decompressor<T>>> {
    let config = DecompressorConfig::new(Version::V1, MAX_CID);
    Ok(vec![Decompressor::new(config)?; SHAPE.bearers])
}

impl<'a> Ours<'a> {
    pub(super) fn new(ip: &'a Workload) -> Result<Self> {
        let (mut rohc, mut listeners, mut identical) = (Workload::default(), listeners()?, 0);
        let mut check = |sent: &[u8], result: Result<Restored<'_>, DecompressError>| {
            identical += usize::from(result.is_ok_and(|restored| restored.packet == sent));
        };
        let made = Self::compress_in_place(ip)?.1;
        for ((slot, packet), sent) in made.slots.iter().zip(made.packets()).zip(ip.packets()) {
            rohc.push(slot.flow, slot.nanos, packet);
            listeners[slot.flow].decompress(packet, slot.nanos, sent, &mut check);
        }
        listeners
            .iter_mut()
            .for_each(|listener| listener.flush(&mut check));
        ensure!(
            identical == ip.slots.len(),
            "only {identical} packets came back"
        );
        Ok(Self { ip, rohc })
    }

    fn compress_in_place(ip: &Workload) -> Result<(f64, Workload)> {
        let compressor = Compressor::new(CompressorConfig::new(Version::V1, MAX_CID))?;
        let mut compressors = vec![compressor; SHAPE.bearers];
        let policy = |_: &_| Treatment::new(Profile::Rtp, Treatment::DEFAULT_PERIOD);
        let Workload {
            mut slots,
            mut octets,
        } = ip.clone();
        let rate = time(&mut slots, |batch| {
            for slot in &*batch {
                compressors[slot.flow].prefetch(&octets[slot.range.clone()]);
            }
            for Slot { flow, nanos, range } in batch {
                let (buffer, time) = (&mut octets[..range.end], Time::from_nanos(*nanos));
                let made = compressors[*flow].compress_in_place(
                    buffer,
                    range.start,
                    time,
                    usize::MAX,
                    policy,
                );
                range.start = made?.start;
            }
            Ok(())
        })?;
        Ok((rate, Workload { slots, octets }))
    }
}

impl Subject for Ours<'_> {
    fn compress(&self) -> Result<f64> {
        let (rate, made) = Self::compress_in_place(self.ip)?;
        ensure!(made.packets().eq(self.rohc.packets()), "the output changed");
        Ok(rate)
    }

    fn decompress(&self) -> Result<f64> {
        let (mut listeners, mut octets) = (listeners()?, 0);
        let mut count = |(), result: Result<Restored<'_>, DecompressError>| {
            octets += result.map_or(0, |restored| black_box(restored.packet).len());
        };
        let rate = time(&mut self.rohc.slots.clone(), |batch| {
            for slot in &*batch {
                listeners[slot.flow].decompress(self.rohc.packet(slot), slot.nanos, (), &mut count);
            }
            Ok(())
        })?;
        listeners
            .iter_mut()
            .for_each(|listener| listener.flush(&mut count));
        ensure!(octets == self.ip.total_len(), "the output changed");
        Ok(rate)
    }
}

/// librohc cannot work in place. It writes into one buffer, which stays in the cache.
pub(super) struct Theirs<'a> {
    librohc: &'a Librohc,
    ip: &'a Workload,
    rohc: Workload,
}

impl<'a> Theirs<'a> {
    pub(super) fn new(ip: &'a Workload, librohc: &'a Librohc) -> Result<Self> {
        let (mut rohc, mut restored) = (Workload::default(), Vec::new());
        let mut theirs = Self {
            librohc,
            ip,
            rohc: Workload::default(),
        };
        theirs.compress_each(|slot, packet| rohc.push(slot.flow, slot.nanos, packet))?;
        theirs.rohc = rohc;
        theirs.decompress_each(|packet| restored.push(packet.map(<[u8]>::to_vec)))?;
        let pairs = restored.iter().zip(ip.packets());
        let identical = pairs
            .filter(|(got, sent)| got.as_deref() == Some(sent))
            .count();
        // It has faults of its own, such as at a wrap of the sequence number.
        ensure!(
            identical >= ip.slots.len() / 100 * 99,
            "librohc restored only {identical} packets"
        );
        Ok(theirs)
    }

    fn compress_each(&self, mut take: impl FnMut(&Slot, &[u8])) -> Result<f64> {
        let new = |_| {
            self.librohc
                .compressor(Profile::Rtp, MAX_CID, LIBROHC_REFRESH)
        };
        let (mut compressors, mut room) = (Vec::from_iter((0..SHAPE.bearers).map(new)), [0; 2048]);
        time(&mut self.ip.slots.clone(), |batch| {
            for slot in &*batch {
                let made =
                    compressors[slot.flow].compress(self.ip.packet(slot), slot.nanos, &mut room);
                take(slot, made.context("librohc did not compress a packet")?);
            }
            Ok(())
        })
    }

    fn decompress_each(&self, mut take: impl FnMut(Option<&[u8]>)) -> Result<f64> {
        let new = |_| self.librohc.decompressor(Version::V1, MAX_CID);
        let (mut listeners, mut room) = (Vec::from_iter((0..SHAPE.bearers).map(new)), [0; 2048]);
        time(&mut self.rohc.slots.clone(), |batch| {
            for slot in &*batch {
                take(listeners[slot.flow].decompress(
                    self.rohc.packet(slot),
                    slot.nanos,
                    &mut room,
                ));
            }
            Ok(())
        })
    }
}

impl Subject for Theirs<'_> {
    fn compress(&self) -> Result<f64> {
        self.compress_each(|_, _| {})
    }

    fn decompress(&self) -> Result<f64> {
        self.decompress_each(|_| {})
    }
}
