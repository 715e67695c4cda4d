//! The control processes: the BM-SC's answers MB2-C, and the gateway's answers SGmb.
//!
//! Both work alike. Requests that arrive together are carried out on the state in memory, put
//! to the data plane in one call, committed in one write, and only then answered. If a step
//! fails, all of them are undone. The procedures themselves have no I/O and no clock.

#![forbid(unsafe_code)]

pub mod admin;
mod attempt;
mod backlog;
pub mod backup;
mod bmsc;
pub mod config;
mod fleet;
mod gateway;
mod inventory;
mod ledger;
mod placement;
pub mod plane;
mod process;
mod signalling;
mod snapshot;
mod state;
pub mod store;

use std::net::SocketAddr;

pub use inventory::{BearerEntry, GatewayEntry, Inventory, M1Entry, Phase};
pub use process::{Control, Reloader, Settings};
pub use snapshot::Snapshot;
pub use store::StoreError;

/// A control process cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The configuration is not valid.
    #[error(transparent)]
    Config(#[from] config::InvalidSetting),
    /// The state cannot be used.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A Diameter port cannot be opened.
    #[error("cannot listen on {0}")]
    Listen(SocketAddr, #[source] std::io::Error),
}
