//! `mbms rohc`, `mbms receive` and `mbms demo`, run as a user runs them.

mod demo;
mod profiles;
mod receive;
mod rohc;
mod support;
mod tshark;
