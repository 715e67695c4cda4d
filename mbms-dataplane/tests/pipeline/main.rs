//! The worker's pipeline on in-memory rings and a virtual clock. etherparse builds what goes in
//! and reads what comes out.

mod allocation;
mod bad_input;
mod changes;
mod feeds;
mod harness;
mod pair;
mod protection;
mod voice;
