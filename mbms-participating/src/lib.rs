//! The MBMS leg of an MCPTT participating function, which a server drives through an HTTP API.
//!
//! The `state` is what was acknowledged, and is committed before it takes effect. The `engine`
//! runs the conversations on it, without I/O or a clock. Around them are tasks: a `link` for each
//! BM-SC, `media` for the data plane and the sockets, `announcer` and `reports` for SIP, and the
//! `api`.

#![forbid(unsafe_code)]

mod announcer;
mod api;
mod config;
mod engine;
mod events;
mod groups;
mod hub;
mod link;
mod media;
mod refusal;
mod reports;
mod service;
mod spec;
mod state;

pub use config::Config;
pub use hub::Status;
pub use service::{Monitor, Participating, StartError};

/// The name of the API's Unix socket within the state directory.
pub const SOCKET_NAME: &str = "participating.sock";
