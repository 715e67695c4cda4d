//! Writing classic Ethernet pcap.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use mbms_wire::ethernet::{IPV4, IPV6};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriteError, PcapWriter};
use pcap_file::{DataLink, Endianness};

use crate::container::LARGEST_FRAME;
use crate::{Error, Macs, Protocol, Resolution, link};

/// Writes classic Ethernet pcap, through a buffer of its own.
pub struct Writer<W: Write> {
    pcap: PcapWriter<BufWriter<W>>,
    frame: Vec<u8>,
}

impl<W: Write> Writer<W> {
    /// Writes the file's header.
    pub fn new(output: W, resolution: Resolution) -> Result<Self, Error> {
        let header = PcapHeader {
            snaplen: LARGEST_FRAME,
            datalink: DataLink::ETHERNET,
            endianness: Endianness::Little,
            ts_resolution: match resolution {
                Resolution::Microseconds => PcapTsResolution::MicroSecond,
                Resolution::Nanoseconds => PcapTsResolution::NanoSecond,
            },
            ..PcapHeader::default()
        };
        Ok(Self {
            pcap: PcapWriter::with_header(BufWriter::new(output), header).map_err(failed)?,
            frame: Vec::new(),
        })
    }

    /// Writes a packet under an Ethernet header. It is not padded: ROHC has no length field.
    pub fn write_packet(
        &mut self,
        time: Duration,
        macs: &Macs,
        protocol: Protocol,
        packet: &[u8],
    ) -> Result<(), Error> {
        let mut frame = std::mem::take(&mut self.frame);
        frame.clear();
        for part in [macs, &ethertype(protocol, packet)[..], packet] {
            frame.extend_from_slice(part);
        }
        let result = self.write_frame(time, &frame);
        self.frame = frame;
        result
    }

    /// Writes an Ethernet frame as it is.
    pub fn write_frame(&mut self, time: Duration, frame: &[u8]) -> Result<(), Error> {
        let len = frame.len().try_into().unwrap_or(u32::MAX);
        let packet = PcapPacket::new(time, len, frame).map_err(|error| failed(error.into()))?;
        self.pcap.write_packet(&packet).map(drop).map_err(failed)
    }

    /// Passes on what is buffered.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.pcap.flush().map_err(failed)
    }
}

pub(crate) fn ethertype(protocol: Protocol, packet: &[u8]) -> [u8; 2] {
    let ethertype = match (protocol, packet.first().map(|first| first >> 4)) {
        (Protocol::Rohc, _) => link::ROHC,
        (Protocol::Ip, Some(6)) => IPV6,
        (Protocol::Ip, _) => IPV4,
    };
    ethertype.to_be_bytes()
}

fn failed(error: PcapWriteError) -> Error {
    Error::Write(match error {
        PcapWriteError::Io(error) | PcapWriteError::FieldWriteFailed(_, error) => error,
        other => io::Error::other(other),
    })
}
