//! The datagrams of a capture.

use std::io::Read;

use mbms_pcap::{Error, Protocol, Reader, Resolution, Tally};
use mbms_wire::Simd;
use mbms_wire::udp::{self, Datagram};
use serde::Serialize;

use crate::Arrival;
use crate::reassembly::{Fragment, Reassembly};

/// What a capture held besides datagrams.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct CaptureCounters {
    /// Its frames, and those that are no IP packets.
    #[serde(flatten)]
    pub frames: Tally,
    /// IP packets that are no UDP datagrams.
    pub not_udp: u64,
    /// Datagrams with a fragment missing.
    pub incomplete_datagrams: u64,
    /// Datagrams with a wrong IP or UDP checksum. They are still checked: SYNC has its own CRCs.
    pub checksum_errors: u64,
}

/// Reads the UDP datagrams of a capture, reassembling fragments.
pub struct Replay<R: Read> {
    reader: Reader<R>,
    reassembly: Reassembly,
    simd: Simd,
    counters: CaptureCounters,
}

impl<R: Read> Replay<R> {
    /// Opens a pcap or pcapng stream.
    pub fn new(input: R) -> Result<Self, Error> {
        Ok(Self {
            reader: Reader::new(input, Protocol::Ip)?,
            reassembly: Reassembly::default(),
            simd: Simd::detect(),
            counters: CaptureCounters::default(),
        })
    }

    /// The resolution that keeps the capture's times.
    pub fn resolution(&self) -> Resolution {
        self.reader.resolution()
    }

    /// Reads one IP packet, and passes on the datagram that it is or completes. Returns whether
    /// there was one.
    pub fn step(&mut self, take: impl FnOnce(&Arrival<'_>)) -> Result<bool, Error> {
        let Some(packet) = self.reader.next_packet()? else {
            return Ok(false);
        };
        let whole = match Fragment::parse(packet.bytes) {
            None => None,
            Some(fragment) => match self.reassembly.add(fragment, packet.clock) {
                None => return Ok(true),
                whole => whole,
            },
        };
        let Ok(datagram) = Datagram::parse(whole.as_deref().unwrap_or(packet.bytes)) else {
            self.counters.not_udp += 1;
            return Ok(true);
        };
        // A capture on the sending host shows checksums before the NIC has finished them.
        let verdict = datagram.verify(self.simd);
        if verdict.is_err_and(|error| error != udp::Error::UnfinishedChecksum) {
            self.counters.checksum_errors += 1;
        }
        take(&Arrival {
            time: packet.time,
            source: datagram.source().ip(),
            destination: datagram.destination(),
            payload: datagram.payload(),
        });
        Ok(true)
    }

    /// The counts so far.
    pub fn counters(&self) -> CaptureCounters {
        CaptureCounters {
            frames: self.reader.tally(),
            incomplete_datagrams: self.reassembly.incomplete(),
            ..self.counters
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use mbms_pcap::Writer;
    use mbms_wire::{Envelope, Template, fragment};

    use super::*;

    fn fragments(ends: [&str; 2], id: u16, payload: &[u8]) -> Vec<Vec<u8>> {
        let envelope = Envelope {
            source_mac: [2; 6],
            destination_mac: [4; 6],
            vlan: None,
            source: ends[0].parse().unwrap(),
            destination: ends[1].parse().unwrap(),
            dscp: 0,
            ttl: 1,
        };
        let mut frame = [&[0; Template::ROOM], payload].concat();
        let template = Template::new(&envelope).unwrap();
        let start = template.wrap(&mut frame, Template::ROOM, id, Simd::PORTABLE);
        let pieces = fragment::split(&frame[start..], 14, 600, id.into());
        let pieces = pieces.map(|piece| {
            let mut out = vec![0; 2000];
            let len = piece.write(&mut out);
            out[..len].to_vec()
        });
        pieces.collect()
    }

    #[test]
    fn fragments_come_together_in_any_order_and_a_missing_one_is_counted() {
        for ends in [
            ["192.0.2.1:1", "232.0.0.1:2"],
            ["[2001:db8::1]:1", "[ff3e::1]:2"],
        ] {
            for seed in 0..20 {
                let mut frames: Vec<_> = (1..=3u8)
                    .flat_map(|id| fragments(ends, id.into(), &[id; 1500]))
                    .collect();
                frames.remove(4);
                fastrand::Rng::with_seed(seed).shuffle(&mut frames);
                let mut file = Vec::new();
                let mut writer = Writer::new(&mut file, Resolution::Microseconds).unwrap();
                for frame in &frames {
                    writer.write_frame(Duration::ZERO, frame).unwrap();
                }
                drop(writer);

                let (mut replay, mut payloads) = (Replay::new(&file[..]).unwrap(), Vec::new());
                while (replay.step(|arrival| payloads.push(arrival.payload.to_vec()))).unwrap() {}
                payloads.sort();
                assert_eq!(payloads, [[1; 1500], [3; 1500]]);
                let counters = replay.counters();
                assert_eq!(
                    (counters.incomplete_datagrams, counters.checksum_errors),
                    (1, 0)
                );
            }
        }
    }
}
