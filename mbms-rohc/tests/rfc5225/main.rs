//! Profile 0x0101, judged by RFC 5225 rather than by a round trip.
//!
//! `literal` is a second decoder that follows the formal notation and shares no code with the
//! library. `streams` gives it what the compressor emits. `vectors` holds both decoders, and the
//! compressor, to octets worked out from the notation.

#![forbid(unsafe_code)]

mod literal;
mod streams;
mod traffic;
mod vectors;
