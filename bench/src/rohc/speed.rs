//! Rounds of compressing and decompressing with profile 0x0001, by us and by librohc.
//!
//! Each flow has a channel of its own, which is new in each round. Each side decompresses what it
//! compressed itself. The output is compared in full once, and by its length in every round.

use std::hint::black_box;

use anyhow::{Context, Result, ensure};
use mbms_rohc::{
    Compressor, CompressorConfig, DecompressError, Decompressor, DecompressorConfig, Profile,
    Restored, Time, Treatment, Version,
};

use super::librohc::Librohc;
use super::workload::{FLOWS, Slot, Workload};

const MAX_CID: u16 = 15;
/// librohc counts packets between full headers: this is 0.5 s of speech.
const LIBROHC_REFRESH: usize = 25;

/// An implementation. Each method gives `take` its output, and returns packets a second.
pub(super) trait Codec {
    /// The percentage of packets that must come back identical.
    const RESTORES: usize;

    fn compress(&self, ip: &Workload, take: impl FnMut(&Slot, &[u8])) -> Result<f64>;

    /// `take` gets a packet's number too.
    fn decompress(&self, rohc: &Workload, take: impl FnMut(usize, &[u8])) -> Result<f64>;
}

/// A codec whose output has been checked.
pub(super) struct Checked<'a, C> {
    codec: C,
    ip: &'a Workload,
    rohc: Workload,
    restored_len: usize,
}

impl<'a, C: Codec> Checked<'a, C> {
    pub(super) fn new(codec: C, ip: &'a Workload) -> Result<Self> {
        let mut rohc = Workload::default();
        codec.compress(ip, |slot, packet| rohc.push(slot.flow, slot.nanos, packet))?;
        let sent: Vec<_> = ip.packets().map(|(_, packet)| packet).collect();
        let (mut identical, mut restored_len) = (0, 0);
        codec.decompress(&rohc, |index, packet| {
            identical += usize::from(packet == sent[index]);
            restored_len += packet.len();
        })?;
        ensure!(
            100 * identical >= C::RESTORES * sent.len(),
            "only {identical} of {} packets came back",
            sent.len()
        );
        Ok(Self {
            codec,
            ip,
            rohc,
            restored_len,
        })
    }

    /// Packets a second.
    pub(super) fn round(&self, direction: Direction) -> Result<f64> {
        let mut len = 0;
        let mut count = |packet: &[u8]| len += black_box(packet).len();
        let (rate, expected) = match direction {
            Direction::Compress => (
                self.codec.compress(self.ip, |_, packet| count(packet))?,
                self.rohc.total_len(),
            ),
            Direction::Decompress => (
                self.codec
                    .decompress(&self.rohc, |_, packet| count(packet))?,
                self.restored_len,
            ),
        };
        ensure!(len == expected, "the output changed between rounds");
        Ok(rate)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Direction {
    Compress,
    Decompress,
}

pub(super) struct Ours;

impl Codec for Ours {
    const RESTORES: usize = 100;

    fn compress(&self, ip: &Workload, mut take: impl FnMut(&Slot, &[u8])) -> Result<f64> {
        let compressor = Compressor::new(CompressorConfig::new(Version::V1, MAX_CID))?;
        let mut compressors = vec![compressor; FLOWS];
        let policy = |_: &_| Treatment::new(Profile::Rtp, Treatment::DEFAULT_PERIOD);
        ip.play(|batch, octets| {
            for slot in batch {
                compressors[slot.flow].prefetch(&octets[slot.range.clone()]);
            }
            for slot @ Slot { flow, nanos, range } in batch {
                let (buffer, time) = (&mut octets[..range.end], Time::from_nanos(*nanos));
                let made = compressors[*flow].compress_in_place(
                    buffer,
                    range.start,
                    time,
                    usize::MAX,
                    policy,
                )?;
                take(slot, &buffer[made.start..]);
            }
            Ok(())
        })
    }

    fn decompress(&self, rohc: &Workload, mut take: impl FnMut(usize, &[u8])) -> Result<f64> {
        let listener = Decompressor::new(DecompressorConfig::new(Version::V1, MAX_CID))?;
        let (mut listeners, mut numbers) = (vec![listener; FLOWS], 0..);
        let mut report = |number, result: Result<Restored<'_>, DecompressError>| {
            take(number, result.map_or(&[], |restored| restored.packet));
        };
        let rate = rohc.play(|batch, octets| {
            batch
                .iter()
                .for_each(|slot| listeners[slot.flow].prefetch());
            for (slot, number) in batch.iter().zip(&mut numbers) {
                let packet = &octets[slot.range.clone()];
                listeners[slot.flow].decompress(packet, slot.nanos, number, &mut report);
            }
            Ok(())
        });
        listeners
            .iter_mut()
            .for_each(|listener| listener.flush(&mut report));
        rate
    }
}

/// It cannot work in place, so it writes into one buffer, which stays in the cache.
impl Codec for Librohc {
    /// It has faults of its own, such as at a wrap of the sequence number.
    const RESTORES: usize = 99;

    fn compress(&self, ip: &Workload, mut take: impl FnMut(&Slot, &[u8])) -> Result<f64> {
        let new = |_| self.compressor(Profile::Rtp, MAX_CID, LIBROHC_REFRESH);
        let (mut compressors, mut room) = (Vec::from_iter((0..FLOWS).map(new)), [0; 2048]);
        ip.play(|batch, octets| {
            for slot @ Slot { flow, nanos, range } in batch {
                let made = compressors[*flow].compress(&octets[range.clone()], *nanos, &mut room);
                take(slot, made.context("librohc did not compress a packet")?);
            }
            Ok(())
        })
    }

    fn decompress(&self, rohc: &Workload, mut take: impl FnMut(usize, &[u8])) -> Result<f64> {
        let new = |_| self.decompressor(Version::V1, MAX_CID);
        let (mut listeners, mut room) = (Vec::from_iter((0..FLOWS).map(new)), [0; 2048]);
        let mut numbers = 0..;
        rohc.play(|batch, octets| {
            for (Slot { flow, nanos, range }, number) in batch.iter().zip(&mut numbers) {
                let packet = listeners[*flow].decompress(&octets[range.clone()], *nanos, &mut room);
                take(number, packet.unwrap_or_default());
            }
            Ok(())
        })
    }
}
