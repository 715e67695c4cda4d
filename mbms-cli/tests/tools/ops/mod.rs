//! Watching, debugging, tuning and planning.

mod bed;
mod metrics;
mod plan;
mod prometheus;
mod service;
mod tap;
mod top;
mod tune;
