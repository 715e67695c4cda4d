//! What the participating function and the client say to each other about MBMS bearers.
//!
//! - TS 24.380: [`mcmc`] and [`floor`] are the messages, [`conversation`] the state machine.
//! - TS 33.180: [`srtcp`] protects them.
//! - TS 24.379: [`announcement`] and [`report`] are the bodies that [`sip`] carries.
//!
//! Only [`sip`] has sockets or a clock.

#![forbid(unsafe_code)]

pub mod announcement;
pub mod conversation;
pub mod floor;
mod identifiers;
pub mod mcmc;
mod mikey;
mod multipart;
pub mod report;
pub mod rtcp;
mod sdp;
pub mod sip;
pub mod srtcp;
mod xml;

pub use identifiers::{Id, InvalidText, Tmgi};
pub use mikey::Mikey;
pub use multipart::{BadBody, Body};
