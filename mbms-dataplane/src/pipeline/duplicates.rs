//! Finds the RTP packets that a feed has had before: a server sends one copy for each listener.

use crate::clock::NANOS_PER_MS;

/// With more talkers at once, the copies of one packet must follow each other closely to be found.
const TALKERS: usize = 4;
/// A talker who has been silent for this long may begin anew at any sequence number.
const MEMORY_MS: u32 = 1000;

#[derive(Debug, Clone, Copy, Default)]
struct Talker {
    ssrc: u32,
    heard_ms: u32,
    /// Bit `n` stands for the sequence number `highest - n`. No bit at all means no talker.
    seen: u32,
    highest: u16,
}

/// The latest talker comes first.
#[derive(Debug, Default)]
pub(super) struct Duplicates([Talker; TALKERS]);

impl Duplicates {
    /// Whether the packet is new. What lies further back than 32 packets counts as a restart.
    #[inline]
    pub(super) fn admit(&mut self, ssrc: u32, sequence_number: u16, nanos: u64) -> bool {
        if self.0[0].ssrc != ssrc {
            self.promote(ssrc);
        }
        let (talker, ms) = (&mut self.0[0], (nanos / NANOS_PER_MS) as u32);
        if ms.wrapping_sub(std::mem::replace(&mut talker.heard_ms, ms)) > MEMORY_MS {
            talker.seen = 0;
        }
        let behind = u32::from(talker.highest.wrapping_sub(sequence_number));
        if let Some(bit) = 1_u32.checked_shl(behind).filter(|_| talker.seen != 0) {
            let is_new = talker.seen & bit == 0;
            talker.seen |= bit;
            return is_new;
        }
        let ahead = sequence_number.wrapping_sub(talker.highest);
        talker.seen = talker.seen.unbounded_shl(ahead.into()) | 1;
        talker.highest = sequence_number;
        true
    }

    /// Moves a talker to the front. A new one takes the place of the longest silent.
    #[cold]
    fn promote(&mut self, ssrc: u32) {
        let known = self.0.iter().position(|talker| talker.ssrc == ssrc);
        self.0[..=known.unwrap_or(TALKERS - 1)].rotate_right(1);
        if known.is_none() {
            self.0[0] = Talker {
                ssrc,
                ..Talker::default()
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn each_packet_of_interleaved_talkers_passes_once_across_the_wrap() {
        let mut random = fastrand::Rng::with_seed(24380);
        let (mut duplicates, mut seen) = (Duplicates::default(), HashSet::new());
        for tick in 0..20_000_u64 {
            for _ in 0..8 {
                let ssrc = random.u32(..TALKERS as u32);
                let number = (60_000 + tick - random.u64(..32)) as u16;
                let is_new = duplicates.admit(ssrc, number, tick * 20 * NANOS_PER_MS);
                assert_eq!(is_new, seen.insert((ssrc, number)), "at tick {tick}");
            }
        }
    }

    #[test]
    fn a_talker_may_begin_anew() {
        let mut duplicates = Duplicates::default();
        let mut admit = |number, ms| duplicates.admit(7, number, ms * NANOS_PER_MS);
        assert!(admit(500, 0) && !admit(500, 1000));
        assert!(admit(500, 2001) && !admit(500, 2002), "after a silence");
        assert!(
            admit(1, 2003) && !admit(1, 2004) && admit(2, 2005),
            "far back"
        );
    }
}
