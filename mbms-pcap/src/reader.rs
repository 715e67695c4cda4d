//! Reading a capture.

use std::io::Read;
use std::time::Duration;

use serde::Serialize;

use crate::container::{Container, Frame, Stop};
use crate::{Error, Macs, Protocol, Resolution};

/// A packet of a capture.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Packet<'a> {
    /// When it was captured, counted from 1970.
    pub time: Duration,
    /// Nanoseconds since the first frame. Where the capture's time steps back, this stands still.
    pub clock: u64,
    /// Its frame's addresses; zero unless the link is Ethernet.
    pub macs: Macs,
    /// The packet, without link header, VLAN tags and padding.
    pub bytes: &'a [u8],
}

/// What a [`Reader`] has met so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Tally {
    /// Whole records.
    pub frames: u64,
    /// Frames skipped because they carry another protocol.
    pub other_protocol: u64,
    /// Frames skipped because the snap length cut them short.
    pub cut_short: u64,
    /// Whether the file ended inside a record.
    pub ends_mid_packet: bool,
}

/// Reads the packets of one protocol from pcap or pcapng, and counts the other frames.
///
/// It knows Ethernet with any VLAN tags, Linux cooked v1 and v2, BSD loopback and raw IP.
pub struct Reader<R: Read> {
    container: Container<R>,
    protocol: Protocol,
    frame: Frame,
    /// The outcome of reading the first frame, until that is taken.
    first: Option<Result<(), Stop>>,
    clock: Duration,
    tally: Tally,
}

impl<R: Read> Reader<R> {
    /// Reads the file's header. `input` needs no buffer.
    pub fn new(input: R, protocol: Protocol) -> Result<Self, Error> {
        let mut container = Container::open(input)?;
        // In pcapng the resolution is known only once the interfaces have been described.
        let mut frame = Frame::default();
        let first = Some(container.read(&mut frame));
        Ok(Self {
            container,
            protocol,
            frame,
            first,
            clock: Duration::ZERO,
            tally: Tally::default(),
        })
    }

    /// The resolution that keeps this capture's times.
    pub fn resolution(&self) -> Resolution {
        self.container.resolution()
    }

    /// The counts so far.
    pub fn tally(&self) -> Tally {
        self.tally
    }

    /// The next packet. A file that ends inside a record ends there, and says so in the tally.
    pub fn next_packet(&mut self) -> Result<Option<Packet<'_>>, Error> {
        while self.advance()? {
            if self.frame.cut_short {
                self.tally.cut_short += 1;
            } else if self.packet().is_none() {
                self.tally.other_protocol += 1;
            } else {
                return Ok(self.packet());
            }
        }
        Ok(None)
    }

    fn packet(&self) -> Option<Packet<'_>> {
        let link_type = self.frame.link_type?;
        let (protocol, bytes) = link_type.packet(&self.frame.bytes)?;
        (protocol == self.protocol).then(|| Packet {
            time: self.frame.time,
            clock: self.clock.as_nanos().try_into().unwrap_or(u64::MAX),
            macs: link_type.macs(&self.frame.bytes),
            bytes,
        })
    }

    fn advance(&mut self) -> Result<bool, Error> {
        let before = self.frame.time;
        match (self.first.take()).unwrap_or_else(|| self.container.read(&mut self.frame)) {
            Ok(()) => {
                let step = self.frame.time.saturating_sub(before);
                self.clock = self.clock.saturating_add(step);
                self.tally.frames += 1;
                Ok(true)
            }
            Err(Stop::End) => Ok(false),
            Err(Stop::EndInsideFrame) => {
                self.tally.ends_mid_packet = true;
                Ok(false)
            }
            Err(Stop::Damaged(reason)) => Err(Error::Damaged {
                frames: self.tally.frames,
                reason,
            }),
            Err(Stop::Io(error)) => Err(Error::Read(error)),
        }
    }
}
