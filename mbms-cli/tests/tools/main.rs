//! The commands for testing and operating, run as a user runs them.

mod demo;
mod ops;
mod profiles;
mod receive;
mod rohc;
mod support;
mod tshark;
