//! The mbms packet path: flow table, workers and back ends.

pub mod config;

pub use config::Config;
