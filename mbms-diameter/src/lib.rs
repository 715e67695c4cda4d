//! Diameter (RFC 6733) over TCP and TLS, with the two applications of a BM-SC.
//!
//! - [`codec`]: messages and AVPs.
//! - [`node`]: connections to peers, with capabilities exchange, watchdog and reconnection.
//! - [`mb2c`]: the messages of TS 29.468, and [`mb2c::Client`], an application server.
//! - [`sgmb`]: the messages of TS 29.061 clause 20.
//!
//! The types at the top level are the values that both applications share.

#![forbid(unsafe_code)]

#[macro_use]
mod macros;

mod area;
pub mod codec;
mod filter;
mod identifiers;
pub mod mb2c;
pub mod node;
mod session;
pub mod sgmb;

pub use area::{CellList, Ecgi, ServiceArea};
pub use filter::{Endpoint, FilterRule};
pub use identifiers::{FlowId, InvalidText, Plmn, Tmgi};
pub use session::{Action, Arp, Features, PreEmption, Qos, SessionDuration, SupportedFeatures};
