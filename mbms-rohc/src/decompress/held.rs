//! A packet that waits for confirmation.

use alloc::vec::Vec;

use crate::{DecompressError, framing::Frame};

#[derive(Debug, Clone)]
pub(super) struct Held {
    pub(super) cid: u16,
    pub(super) first: u8,
    pub(super) rest: Vec<u8>,
    pub(super) len: usize,
    pub(super) arrived: u64,
    /// The last four bits of its sequence number, which no reference can get wrong.
    pub(super) sn: u8,
    /// Whether there is another gap between this packet and the one held before it. The packets
    /// from one gap to the next are a run, and stand or fall together.
    pub(super) begins_run: bool,
    /// Whether it has a CRC-7.
    pub(super) is_strong: bool,
    /// What to report if it is dropped.
    pub(super) fault: DecompressError,
}

impl Held {
    pub(super) fn frame(&self) -> Frame<'_> {
        Frame {
            cid: self.cid,
            first: self.first,
            rest: &self.rest,
            covered: &[],
            len: self.len,
        }
    }

    /// How far a later sequence number lies ahead, modulo 16.
    pub(super) fn distance_to(&self, sn: u16) -> u8 {
        (sn as u8).wrapping_sub(self.sn) & 0x0f
    }
}
