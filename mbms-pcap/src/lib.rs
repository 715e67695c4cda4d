//! Capture files as streams of timed IP and ROHC packets, in constant memory.
//!
//! [`Reader`] takes pcap and pcapng as tcpdump and Wireshark write them, [`Writer`] makes classic
//! Ethernet pcap, and [`rohc`] compresses or decompresses one into the other.

#![forbid(unsafe_code)]

mod annotated;
mod container;
mod link;
mod output;
mod reader;
pub mod rohc;
mod writer;

use std::io;

pub use annotated::AnnotatedWriter;
pub use output::{Output, is_same_file};
pub use reader::{Packet, Reader, Tally};
pub use writer::Writer;

/// The destination and source MAC addresses of a frame.
pub type Macs = [u8; 12];

/// What a frame carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// IPv4 or IPv6.
    Ip,
    /// ROHC, ethertype 0x22F1.
    Rohc,
}

/// The unit of a capture's times.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Resolution {
    /// What every tool reads.
    Microseconds,
    /// Anything finer.
    Nanoseconds,
}

/// Why a capture could not be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Reading failed.
    #[error("{0}")]
    Read(io::Error),
    /// Writing failed.
    #[error("cannot write the capture: {0}")]
    Write(io::Error),
    /// The file does not begin like a capture.
    #[error("not a pcap or pcapng file")]
    NotACapture,
    /// The file is packed.
    #[error("the file is packed with gzip: unpack it first")]
    Packed,
    /// The link type is none of those known.
    #[error("link type {0} is not supported: use Ethernet, Linux cooked or raw IP")]
    LinkType(u32),
    /// A record makes no sense, so the ones after it cannot be found.
    #[error("the capture is damaged after frame {frames}: {reason}")]
    Damaged {
        /// Frames before the damage.
        frames: u64,
        /// What is wrong.
        reason: String,
    },
    /// A ROHC setting is out of range.
    #[error(transparent)]
    Setting(#[from] mbms_rohc::ConfigError),
}
