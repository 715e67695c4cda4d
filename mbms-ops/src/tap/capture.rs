//! One flow's records as pcapng, on two interfaces named `before` and `after`.

use std::io::{self, Write};
use std::time::Duration;

use mbms_api::{Flow, TapRecord, TappedDatagram};
use mbms_pcap::{AnnotatedWriter, Protocol};
use mbms_wire::{Simd, Template, gtpu, sync};

use super::words;

const BEFORE: u32 = 0;
const AFTER: u32 = 1;
/// A tap keeps only addresses and ports of the outer headers.
const MADE_UP_TTL: u8 = 64;

/// A capture that is being written.
pub struct Capture<W: Write> {
    writer: AnnotatedWriter<W>,
    flow: Flow,
    unwraps: bool,
}

impl<W: Write> Capture<W> {
    /// With `unwraps`, tunnel headers are left out where the flow's payload is IP or ROHC.
    pub fn new(output: W, flow: Flow, unwraps: bool) -> io::Result<Self> {
        let writer = AnnotatedWriter::new(output, &["before", "after"])?;
        Ok(Self {
            writer,
            flow,
            unwraps,
        })
    }

    /// Writes the packet as it came and, unless it was dropped, as it left.
    pub fn write(&mut self, record: &TapRecord) -> io::Result<()> {
        let time = Duration::from_nanos(record.time_ns);
        if let Some(input) = &record.input {
            let verdict = record.dropped.as_ref().map(|_| words::verdict(record));
            let packet = self
                .inner_ip(input)
                .map_or_else(|| rebuilt(input), Vec::from);
            (self.writer).write_packet(
                BEFORE,
                time,
                (Protocol::Ip, &packet),
                verdict.as_deref(),
            )?;
        }
        if let Some(output) = record.output.as_ref().filter(|_| record.dropped.is_none()) {
            let (protocol, packet) = match self.inner_rohc(record, output) {
                Some(rohc) => (Protocol::Rohc, rohc.to_vec()),
                None => (Protocol::Ip, rebuilt(output)),
            };
            let stages = words::stages(record);
            (self.writer).write_packet(AFTER, time, (protocol, &packet), stages.as_deref())?;
        }
        Ok(())
    }

    /// What comes through a feed is bare RTP, and what a gateway takes is SYNC.
    fn inner_ip<'a>(&self, input: &'a TappedDatagram) -> Option<&'a [u8]> {
        let is_tunnel = input.destination == self.flow.input.address;
        let is_ip = matches!(input.payload.first().map(|first| first >> 4), Some(4 | 6));
        (self.unwraps && is_tunnel && is_ip).then_some(&input.payload)
    }

    fn inner_rohc<'a>(&self, record: &TapRecord, output: &'a TappedDatagram) -> Option<&'a [u8]> {
        record.rohc.as_ref().filter(|_| self.unwraps)?;
        let tunnel = self.flow.teid.map_or(0, |_| gtpu::HEADER_LEN);
        let timing = record.sync.as_ref().map_or(0, |_| sync::DATA_HEADER_LEN);
        output.payload.get(tunnel + timing..)
    }
}

fn rebuilt(datagram: &TappedDatagram) -> Vec<u8> {
    let template = Template::inner(datagram.source, datagram.destination, 0, MADE_UP_TTL);
    let mut bytes = [&[0; Template::ROOM], &datagram.payload[..]].concat();
    let wrap = |template: Template| template.wrap(&mut bytes, Template::ROOM, 0, Simd::PORTABLE);
    let start = template.map_or(Template::ROOM, wrap);
    bytes.split_off(start)
}
