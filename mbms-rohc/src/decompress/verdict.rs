//! Decides the fate of the oldest held packets.
//!
//! A CRC-3 passes one wrong header in eight, so after a gap a reading is accepted only once it is
//! the last one standing, and has evidence enough to rule out a cause that no reading covers,
//! such as a change of talker. But a pause is not a loss: when time runs out, the plain reading
//! wins if the packets could be a stream that lost nothing.

use super::{
    read::Progress,
    reading::{Known, Packets, Reading, Survivors},
};
use crate::state::State;

/// The evidence needed when arrival time agrees, and leaves no room for another talker.
const SOME_EVIDENCE: u32 = 7;

/// The evidence needed otherwise.
const MUCH_EVIDENCE: u32 = 27;

pub(super) enum Verdict {
    Wait,
    /// So many packets are to be decoded from this reference.
    Deliver(usize, State),
    Drop(usize),
}

/// Whether there is time to wait for more packets.
#[derive(Clone, Copy)]
pub(super) enum Deadline<'a> {
    Open,
    Expired,
    /// This full header has come, and replaces the context.
    Replaced(Known<'a>),
}

#[derive(Clone, Copy)]
pub(super) struct Case<'a> {
    pub(super) confirmed: Known<'a>,
    pub(super) packets: Packets<'a>,
    pub(super) window: u8,
    /// The packet before these failed.
    pub(super) after_failure: bool,
    /// Only a packet with a CRC-7 may be decoded from the confirmed header.
    pub(super) damaged: bool,
}

impl Case<'_> {
    pub(super) fn verdict(&self, deadline: Deadline<'_>) -> Verdict {
        let run = self.packets.run();
        let plain = self.packets.plain(self.confirmed);
        let rivals = self.rivals(&plain);
        let has_rival = !matches!(rivals, Survivors::None);
        if let Some(reference) = self.proven(&plain, rivals) {
            return Verdict::Deliver(run, reference);
        }
        let next = match deadline {
            Deadline::Open if self.passes_all(&plain) => return Verdict::Wait,
            Deadline::Open => match self.later_start() {
                None => return Verdict::Wait,
                Some(start) if start < run => return Verdict::Drop(start),
                Some(_) => None,
            },
            Deadline::Expired => None,
            Deadline::Replaced(next) => Some(next),
        };
        match self.best_guess(plain, has_rival, next) {
            Some(reference) => Verdict::Deliver(run, reference),
            None => Verdict::Drop(run),
        }
    }

    fn may_decode(&self) -> bool {
        !self.damaged || self.packets.held[0].is_strong
    }

    fn passes_run(&self, reading: &Reading) -> bool {
        self.may_decode() && reading.passed >= self.packets.run()
    }

    fn passes_all(&self, reading: &Reading) -> bool {
        self.may_decode() && reading.passed == self.packets.held.len()
    }

    fn wait(&self) -> u64 {
        self.packets.held[0]
            .arrived
            .saturating_sub(self.confirmed.arrived)
    }

    fn is_timely(&self, reading: &Reading) -> bool {
        self.packets
            .clock
            .explains(reading.progress.steps, self.wait())
    }

    fn rivals(&self, plain: &Reading) -> Survivors {
        if !self.may_decode() {
            return Survivors::None;
        }
        // A rival that fails after a further gap may yet be right, but not against such a record.
        let strong = self.passes_all(plain) && plain.evidence >= MUCH_EVIDENCE;
        let needed = if strong {
            plain.passed
        } else {
            self.packets.run()
        };
        self.packets.forward(self.confirmed, plain, needed)
    }

    /// The reference of the only reading left, if there is evidence enough for it.
    fn proven(&self, plain: &Reading, rivals: Survivors) -> Option<State> {
        let reading = match (self.passes_run(plain), &rivals) {
            (true, Survivors::None) => plain,
            (false, Survivors::One(rival)) => rival,
            _ => return None,
        };
        let no_room = reading.progress.sn == 1 || !self.packets.clock.is_long(self.wait());
        let easy = no_room && self.is_timely(reading) && !self.after_failure;
        let needed = if easy { SOME_EVIDENCE } else { MUCH_EVIDENCE };
        (reading.evidence >= needed).then(|| reading.reference.clone())
    }

    /// The first later packet from which on a reading is proven, whatever came before it.
    fn later_start(&self) -> Option<usize> {
        let held = self.packets.held;
        (1..held.len()).find(|&start| {
            let case = self.from(start);
            let plain = case.packets.plain(self.confirmed);
            let worth_a_search = start == self.last_run() || plain.evidence >= MUCH_EVIDENCE;
            worth_a_search && case.proven(&plain, case.rivals(&plain)).is_some()
        })
    }

    fn last_run(&self) -> usize {
        self.packets
            .held
            .iter()
            .rposition(|held| held.begins_run)
            .unwrap_or(0)
    }

    fn from(&self, start: usize) -> Self {
        let mut case = *self;
        case.packets.held = &self.packets.held[start..];
        case.after_failure |= start > 0;
        case
    }

    /// Settles the first run when no more evidence will come.
    fn best_guess(
        &self,
        plain: Reading,
        has_rival: bool,
        next: Option<Known<'_>>,
    ) -> Option<State> {
        let is_last = self.last_run() == 0;
        let backward = match next {
            Some(next) if is_last => self.packets.backward(next, self.window),
            _ => Survivors::None,
        };
        let whole = self.passes_all(&plain);
        let lossless = whole && plain.is_seamless && !self.after_failure;
        if lossless
            && !next.is_some_and(|next| self.shows_a_loss(&plain, has_rival, &backward, next))
        {
            return Some(plain.reference);
        }
        if let Survivors::One(reading) = backward {
            return Some(reading.reference);
        }
        let untimed = self.packets.clock.steps_in(0).is_none();
        let credible = if self.is_timely(&plain) {
            whole || !has_rival
        } else {
            whole && untimed
        };
        (credible && self.passes_run(&plain)).then_some(plain.reference)
    }

    /// Whether the next full header overturns a plain reading that would mean no loss. It does
    /// only if the very same packets at the very same times are also what a loss would produce,
    /// and the plain reading needs both a stall and a jump to explain them.
    fn shows_a_loss(
        &self,
        plain: &Reading,
        has_rival: bool,
        backward: &Survivors,
        next: Known<'_>,
    ) -> bool {
        let clock = self.packets.clock;
        let leads_there = !matches!(backward, Survivors::None);
        if self.is_timely(plain) || clock.steps_in(0).is_none() {
            return false;
        }
        if next.state.stream != self.confirmed.state.stream {
            // A talker's first packet has the marker, so nothing before it can be theirs.
            return leads_there && !next.state.fields.marker;
        }
        let steps = Progress::between(&self.confirmed.state.fields, next.state).steps;
        (has_rival || leads_there)
            && next.state.fields.sn != plain.last.sn.wrapping_add(1)
            && clock.explains(steps, next.arrived.saturating_sub(self.confirmed.arrived))
    }
}
