//! The data plane's API: what a flow is, what the data plane reports, and a client.
//!
//! The data plane knows no roles, only [`Flow`]s. Each control process owns one named table of
//! them, so several can share a data plane. `docs/dataplane-api.md` gives the routes.

#![forbid(unsafe_code)]

mod change;
mod client;
mod connection;
mod feed;
mod flow;
mod name;
mod status;
mod tap;
mod validate;

pub use change::{Changes, Outcome, Refusal, RefusalCode};
pub use client::{Client, ClientError, Tap};
pub use connection::Stream;
pub use feed::{Feed, FeedStatus, InnerHeader};
pub use flow::{
    Closing, Flow, Input, Output, PacketFilter, Rohc, RohcProfile, RohcRule, SyncSettings,
};
pub use name::{InvalidName, Name};
pub use status::{
    AttachMode, Backend, CopyMode, Counters, FlowStatus, Instance, InterfaceStatus, Status,
    WorkerStatus,
};
pub use tap::{
    FlowName, MAX_TAP_SECONDS, TapRecord, TapRequest, TappedDatagram, TappedRohc, TappedSync,
};
pub use validate::{InvalidFlow, MAX_FEEDS, MAX_ROHC_RULES, MAX_SENDERS};

/// The name of the data plane's Unix socket within the state directory.
pub const SOCKET_NAME: &str = "dataplane.sock";

/// The header in which a write names the term of the leader that makes it.
pub const TERM_HEADER: &str = "mbms-term";
