//! One module for each subcommand.

pub(crate) mod bearers;
pub(crate) mod check;
mod cluster;
pub(crate) mod control;
pub(crate) mod dataplane;
pub(crate) mod demo;
pub(crate) mod drain;
pub(crate) mod gateway;
pub(crate) mod health;
pub(crate) mod help;
pub(crate) mod mb2c;
pub(crate) mod metrics;
pub(crate) mod participating;
pub(crate) mod plan;
pub(crate) mod receive;
pub(crate) mod rohc;
pub(crate) mod status;
pub(crate) mod store;
pub(crate) mod tap;
mod terminal;
pub(crate) mod top;
pub(crate) mod tune;
