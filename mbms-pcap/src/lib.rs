//! Capture files as streams of timed IP packets.
