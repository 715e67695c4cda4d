//! What the tests share.

mod bed;
mod freeze;
mod plane;
mod sink;
mod traffic;

pub(crate) use bed::{Bed, Family, V4, V6, ethtool, has_xdp_program, ip};
pub(crate) use freeze::Frozen;
pub(crate) use plane::{Launch, Plane, drops, name};
pub(crate) use sink::Sink;
pub(crate) use traffic::{Sender, capture, frame, numbered, voice};
