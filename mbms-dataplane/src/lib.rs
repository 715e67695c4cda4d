//! The mbms packet path: flow table, workers and back ends.
//!
//! [`run`] is the whole data plane. Its API, in `api`, changes the tables that `manager` holds; the
//! manager tells pinned `worker` threads; each of them runs a `pipeline` on one of the back ends in
//! `io`. [`testing`] offers the pipeline and the XDP classifier on their own.

mod api;
mod clock;
pub mod config;
mod frame;
mod io;
mod manager;
mod pipeline;
mod pool;
mod retry;
mod routing;
mod rush;
mod service;
mod startup;
mod supervisor;
mod tally;
mod tap;
mod worker;

pub use config::Config;
pub use service::run;

/// The name of every reason for which a datagram can be dropped.
pub fn drop_reasons() -> impl Iterator<Item = &'static str> {
    tally::DropReason::ALL.iter().map(|reason| reason.name())
}

/// The parts of the data plane that tests and benchmarks drive directly. Not a stable interface.
#[doc(hidden)]
pub mod testing {
    pub use crate::clock::Now;
    pub use crate::io::memory::Rig;
    pub use crate::io::xdp::probe::{ClassifierProbe, Verdict};
}
