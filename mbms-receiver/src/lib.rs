//! What an eNB and a client do with a broadcast bearer: check SYNC, restore the order, decompress.
//!
//! [`Receiver`] is the logic, and has no socket or clock. [`Live`] and [`Replay`] bring it
//! datagrams, from the network or from a capture. [`McpttClient`] picks its groups' voice from
//! what comes out.

mod checker;
mod live;
mod mcptt;
#[allow(unsafe_code)]
mod multicast;
mod reassembly;
mod receiver;
mod replay;
mod report;
mod timing;

pub use live::{ListenError, Live, Membership};
pub use mcptt::{GroupReport, McpttClient, McpttReport};
pub use receiver::{Arrival, Delivery, Layer, MAX_BEARERS, Receiver, Settings};
pub use replay::{CaptureCounters, Replay};
pub use report::{BearerId, BearerReport, ClientCounters, Ignored, Report, SyncCounters};
pub use timing::{InvalidTiming, Timing};
