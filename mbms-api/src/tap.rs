//! A tap: a bounded look at single packets, for `mbms capture` and `mbms trace`.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::Name;

/// The longest that a tap stays open.
pub const MAX_TAP_SECONDS: u32 = 3600;

/// Which packets to show. The tap closes at whichever bound comes first.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TapRequest {
    /// Only this flow's packets.
    pub flow: Option<FlowName>,
    /// Only packets that are dropped.
    pub drops_only: bool,
    /// SYNC closing PDUs too.
    pub closings: bool,
    /// The most records.
    pub packets: u64,
    /// The most seconds, up to [`MAX_TAP_SECONDS`].
    pub seconds: u32,
}

impl Default for TapRequest {
    fn default() -> Self {
        Self {
            flow: None,
            drops_only: false,
            closings: false,
            packets: 10,
            seconds: 10,
        }
    }
}

/// A flow, by its table and its name there.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FlowName {
    /// The table.
    pub table: Name,
    /// The name.
    pub name: Name,
}

/// One packet's way through a worker. What XDP or the kernel drops never reaches one.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TapRecord {
    /// When the worker took it, in nanoseconds since 1970 on the system clock.
    pub time_ns: u64,
    /// The worker's index.
    pub worker: usize,
    /// Its flow, if it has one.
    pub flow: Option<FlowName>,
    /// As it arrived; absent for a closing PDU, and for a frame that is no UDP datagram.
    pub input: Option<TappedDatagram>,
    /// What the compressor made of it.
    pub rohc: Option<TappedRohc>,
    /// Its SYNC header.
    pub sync: Option<TappedSync>,
    /// As it was to leave; absent if it was dropped before that.
    pub output: Option<TappedDatagram>,
    /// The drop reason; absent if it was handed to the back end.
    pub dropped: Option<String>,
    /// How many records the tap has lost so far, because they were read too slowly.
    pub missed: u64,
}

/// A UDP datagram. What the kernel chooses of a source is left zero.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TappedDatagram {
    /// The sender.
    pub source: SocketAddr,
    /// The receiver.
    pub destination: SocketAddr,
    /// What follows the UDP header; hexadecimal in JSON.
    #[serde(with = "hex")]
    pub payload: Vec<u8>,
}

/// The ROHC header of a packet.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TappedRohc {
    /// The profile, such as `0x0101`.
    pub profile: String,
    /// The context.
    pub cid: u16,
    /// The format, by its name in the RFC.
    pub packet_type: String,
    /// Why that format was chosen, in words.
    pub reason: String,
    /// The octets of header replaced.
    pub header_in: u8,
    /// The octets that replace them.
    pub header_out: u8,
}

/// The SYNC header of a packet.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TappedSync {
    /// 1 for data; 0 or 3 for a closing PDU.
    pub pdu_type: u8,
    /// In units of 10 ms.
    pub timestamp: u16,
    /// Data PDUs before it in the sequence.
    pub packet_number: u16,
    /// Their payload octets.
    pub elapsed_octets: u32,
}
