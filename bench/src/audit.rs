//! Checks that what came out is what went in, as an eNB and a client would see it.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mbms_api::Counters;
use mbms_receiver::{Arrival, Layer, Receiver, Settings, SyncCounters};
use mbms_rohc::{Decompressor, DecompressorConfig, Version};
use mbms_wire::udp::Datagram;
use mbms_wire::{Simd, ethernet};

use crate::traffic::{FED_HEADER_LEN, Shape, Stages, Stream};

/// Follows a pipeline's output from the first packet of the traffic on.
pub(crate) struct Audit {
    /// `None` if the flows add no SYNC.
    receiver: Option<Receiver>,
    /// By port, if they compress without SYNC.
    decompressors: Option<BTreeMap<u16, Decompressor<()>>>,
    expected: Expected,
    damaged_frames: u64,
}

struct Expected {
    shape: Shape,
    /// The octets of each packet that the pipeline made itself.
    added: usize,
    /// With the tick after the last packet that each has delivered.
    streams: Vec<(Stream, usize)>,
    right: u64,
    wrong: u64,
}

impl Expected {
    fn deliver(&mut self, port: u16, packet: &[u8]) {
        let is_next = self.shape.stream_of(port, packet).is_some_and(|index| {
            let (stream, tick) = &mut self.streams[index];
            loop {
                *tick += 1;
                if let Some(sent) = stream.packet_at(*tick - 1) {
                    return sent.get(self.added..) == packet.get(self.added..);
                }
            }
        });
        self.right += u64::from(is_next);
        self.wrong += u64::from(!is_next);
    }
}

impl Audit {
    pub(crate) fn new(shape: Shape, stages: Stages) -> Result<Self> {
        let mut settings = Settings::default();
        (settings.layer, settings.rohc_version) = (Some(Layer::SgiMb), Version::V2);
        Ok(Self {
            receiver: (stages.sync.then(|| Receiver::new(settings))).transpose()?,
            decompressors: (stages.rohc && !stages.sync).then(BTreeMap::new),
            expected: Expected {
                shape,
                added: if stages.feed { FED_HEADER_LEN } else { 0 },
                streams: shape.streams().into_iter().map(|one| (one, 0)).collect(),
                right: 0,
                wrong: 0,
            },
            damaged_frames: 0,
        })
    }

    /// Takes an Ethernet frame that arrived at `time`, counted from 1970.
    pub(crate) fn inspect(&mut self, frame: &[u8], time: Duration) {
        let datagram = ethernet::ip_offset(frame)
            .and_then(|offset| Datagram::parse(&frame[offset..]).ok())
            .filter(|datagram| datagram.verify(Simd::PORTABLE).is_ok());
        let Some(datagram) = datagram else {
            return self.damaged_frames += 1;
        };
        let arrival = Arrival {
            time,
            source: datagram.source().ip(),
            destination: datagram.destination(),
            payload: datagram.payload(),
        };
        let (port, expected) = (arrival.destination.port(), &mut self.expected);
        if let Some(receiver) = &mut self.receiver {
            receiver.receive(&arrival, |got| expected.deliver(port, got.packet));
        } else if let Some(decompressors) = &mut self.decompressors {
            let decompressor = decompressors.entry(port).or_insert_with(decompressor);
            let nanos = time.as_nanos() as u64;
            decompressor.decompress(arrival.payload, nanos, (), |(), result| {
                expected.deliver(port, result.map_or(&[], |restored| restored.packet));
            });
        } else {
            expected.deliver(port, arrival.payload);
        }
    }

    /// Fails unless each of the `sent` packets was restored, in order, and SYNC was right.
    /// Timeliness is left to the rows that measure it.
    pub(crate) fn finish(mut self, sent: u64) -> Result<()> {
        let expected = &mut self.expected;
        let report = self.receiver.map(|receiver| {
            receiver.finish(|got| expected.deliver(got.bearer.destination.port(), got.packet))
        });
        for (port, mut decompressor) in self.decompressors.into_iter().flatten() {
            decompressor.flush(|(), result| {
                expected.deliver(port, result.map_or(&[], |restored| restored.packet));
            });
        }
        let damaged = self.damaged_frames;
        ensure!(damaged == 0, "{damaged} frames are no intact UDP datagrams");
        let Expected { right, wrong, .. } = self.expected;
        ensure!(
            (right, wrong) == (sent, 0),
            "of {sent} packets, {right} were restored and {wrong} came out wrong"
        );
        for bearer in report.iter().flat_map(|report| &report.bearers) {
            let (id, sync) = (bearer.id, &bearer.sync);
            ensure!(faults(sync) == 0, "SYNC is wrong on {id}: {sync:?}");
        }
        Ok(())
    }
}

fn decompressor() -> Decompressor<()> {
    let mut config = DecompressorConfig::new(Version::V2, 15);
    config.in_order = true;
    Decompressor::new(config).expect("the settings are valid")
}

fn faults(sync: &SyncCounters) -> u64 {
    sync.lost
        + sync.unclosed_sequences
        + sync.misordered
        + sync.duplicates
        + sync.header_crc_errors
        + sync.payload_crc_errors
        + sync.counter_errors
        + sync.timestamp_errors
        + sync.malformed
}

/// Fails unless all `offered` packets were passed on, and every closing PDU with them.
pub(crate) fn all_sent(counters: &Counters, offered: u64) -> Result<()> {
    let is_whole = (counters.received, counters.sent) == (offered, offered);
    (is_whole && counters.closing_lost == 0)
        .then_some(())
        .with_context(|| format!("{offered} packets went in, but the counters say {counters:?}"))
}
