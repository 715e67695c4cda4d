//! What the data plane reports. Counters only ever rise.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{FeedStatus, Flow, Name};

/// One run of the data plane.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Instance {
    /// Opaque text. A different value means that the tables were lost.
    pub id: String,
    /// The most flows in all tables together.
    pub max_flows: usize,
    /// Whether a whole table has been put since the start, and the host could carry it all.
    pub programmed: bool,
    /// As in [`Status`].
    pub standing_by: bool,
    /// The latest term of each table that was ever written with one.
    pub terms: BTreeMap<Name, u64>,
}

/// The data plane as a whole.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// This run.
    pub instance: Instance,
    /// The back end in effect.
    pub io: Backend,
    /// The modes in effect on each interface; AF_XDP only.
    pub interfaces: Vec<InterfaceStatus>,
    /// Whether the frames lie in huge pages.
    pub huge_pages: bool,
    /// Packet buffers, of 2048 octets each.
    pub frames: u64,
    /// Frames that were lost track of. Anything but 0 is a bug.
    pub frames_leaked: u64,
    /// Each worker.
    pub workers: Vec<WorkerStatus>,
    /// Flows in all tables.
    pub flows: usize,
    /// It is one of a pair, does not hold the shared addresses, and so sends nothing.
    pub standing_by: bool,
    /// The flows in each table.
    pub tables: BTreeMap<Name, usize>,
    /// Steps of the system clock that were noticed.
    pub clock_steps: u64,
    /// Totals since the start, with what XDP and the kernel dropped.
    pub counters: Counters,
}

/// How packets reach the workers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Backend {
    /// XDP and AF_XDP.
    AfXdp,
    /// UDP sockets through io_uring.
    IoUring,
    /// UDP sockets through `recvmmsg` and `sendmmsg`.
    #[default]
    Socket,
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::AfXdp => "af_xdp",
            Self::IoUring => "io_uring",
            Self::Socket => "socket",
        })
    }
}

/// An interface under XDP.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct InterfaceStatus {
    /// The interface's name.
    pub name: String,
    /// Where the XDP program runs.
    pub attach_mode: AttachMode,
    /// Whether the kernel copies frames.
    pub copy_mode: CopyMode,
    /// Receive queues served.
    pub queues: u32,
    /// Whether the workers busy-poll its queues.
    pub busy_poll: bool,
}

/// The modes, without the name.
impl fmt::Display for InterfaceStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            attach_mode,
            copy_mode,
            queues,
            ..
        } = self;
        let polling = if self.busy_poll { ", busy-polling" } else { "" };
        write!(
            f,
            "{attach_mode} attach, {copy_mode} mode, queues {queues}{polling}"
        )
    }
}

/// Where an XDP program runs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AttachMode {
    /// In the driver.
    Native,
    /// In the kernel's network stack, which is slower.
    #[default]
    Generic,
}

impl fmt::Display for AttachMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Native => "native",
            Self::Generic => "generic",
        })
    }
}

/// How frames move between the NIC and the workers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CopyMode {
    /// The NIC reads and writes the workers' memory.
    ZeroCopy,
    /// The kernel copies each frame.
    #[default]
    Copy,
}

impl fmt::Display for CopyMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::ZeroCopy => "zero-copy",
            Self::Copy => "copy",
        })
    }
}

/// One worker thread.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct WorkerStatus {
    /// The CPU that it is pinned to.
    pub cpu: usize,
    /// Flows that it owns.
    pub flows: usize,
    /// Packets that it took in.
    pub received: u64,
    /// Batches that those came in.
    pub batches: u64,
    /// Nanoseconds spent on those batches.
    pub busy_ns: u64,
}

/// Packet counts. At rest, `received` is `sent` + `waiting` + the sum of `dropped`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Counters {
    /// Datagrams that arrived.
    pub received: u64,
    /// Datagrams that were passed on.
    pub sent: u64,
    /// Datagrams that wait for their next hop or for the NIC. This one can fall.
    pub waiting: u64,
    /// Datagrams dropped, by reason. A reason that never occurred is left out.
    pub dropped: BTreeMap<String, u64>,
    /// SYNC closing PDUs sent, repeats included. They are not part of `sent`.
    pub closing_sent: u64,
    /// SYNC closing PDUs that could not be sent. They are not part of `dropped`.
    pub closing_lost: u64,
    /// Payload octets of the datagrams passed on, as they arrived.
    pub octets_in: u64,
    /// The same after compression.
    pub octets_out: u64,
}

/// One flow as the data plane holds it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FlowStatus {
    /// The flow as it was put.
    pub flow: Flow,
    /// The index of the worker that owns it.
    pub worker: usize,
    /// Why nothing can be sent at the moment, if that is so.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blocked: Option<String>,
    /// What became of its datagrams. Drops by XDP and its rings show only in [`Status`].
    pub counters: Counters,
    /// One for each of the flow's feeds, in their order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub feeds: Vec<FeedStatus>,
}

impl FlowStatus {
    /// The status of a flow that is able to send.
    pub fn new(flow: Flow, worker: usize, counters: Counters) -> Self {
        Self {
            flow,
            worker,
            blocked: None,
            counters,
            feeds: Vec::new(),
        }
    }
}
