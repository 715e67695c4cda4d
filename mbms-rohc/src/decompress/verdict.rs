//! Decides the fate of the oldest held packets.
//!
//! A CRC-3 passes one wrong header in eight, so after a gap a reading is accepted only once it is
//! the last one standing, and has evidence enough to rule out a cause that no reading covers,
//! such as a change of talker. But a pause is not a loss: when time runs out, the plain reading
//! wins if the packets could be a stream that lost nothing, unless the link is known to lose.

use super::{
    read::Progress,
    reading::{Known, Packets, Reading, Survivors},
};
use crate::state::State;

/// The evidence needed when arrival time agrees, and leaves no room for another talker.
const SOME_EVIDENCE: u32 = 7;

/// The evidence needed otherwise.
const MUCH_EVIDENCE: u32 = 27;

/// The evidence needed for a reading with a silence in the gap. Those are so many that one is
/// apt to fit another talker's packets, so most are settled by the next full header.
const MOST_EVIDENCE: u32 = 55;

/// Only a header's own bits take the plain reading this many steps on. If arrival time agrees with
/// them, it matters little that the wait had room for countless other readings.
const FAR: i32 = 64;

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
    /// The hold is over, unless the packets' reading is contested.
    Expired,
    Final,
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
    /// The context has lately seen a long loss.
    pub(super) lossy: bool,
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
            // Two gaps close together look like a stall before a stream's end, until the stream goes on.
            Deadline::Expired
                if has_rival && self.could_be_lossless(&plain) && !self.is_timely(&plain) =>
            {
                return Verdict::Wait;
            }
            Deadline::Expired | Deadline::Final => None,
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
        let strong =
            self.could_be_lossless(plain) && !plain.jumps && plain.evidence >= MUCH_EVIDENCE;
        let needed = if strong {
            plain.passed
        } else {
            self.packets.run()
        };
        self.packets.forward(self.confirmed, plain, needed)
    }

    fn could_be_lossless(&self, plain: &Reading) -> bool {
        self.passes_all(plain) && plain.is_seamless && !self.after_failure
    }

    /// The reference of the only reading left, if there is evidence enough for it.
    fn proven(&self, plain: &Reading, rivals: Survivors) -> Option<State> {
        let clock = self.packets.clock;
        let (reading, is_plain) = match (self.passes_run(plain), &rivals) {
            (true, Survivors::None) => (plain, true),
            (false, Survivors::One(rival)) => (rival, false),
            (true, Survivors::One(rival)) if plain.jumps && !rival.jumps && clock.is_steady() => {
                return Some(rival.reference.clone());
            }
            _ => return None,
        };
        let Progress { sn, steps } = reading.progress;
        let no_room = (is_plain && sn == 1) || !clock.is_long(self.wait());
        let needed =
            if no_room && clock.is_mature() && self.is_timely(reading) && !self.after_failure {
                SOME_EVIDENCE
            } else if is_plain || steps == sn {
                MUCH_EVIDENCE
            } else {
                MOST_EVIDENCE
            };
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
        // A full header that brings a change is no guide to the packets before it.
        let confirmed = self.confirmed.state;
        let changes_control = |next: Known<'_>| {
            next.state.stream == confirmed.stream && next.state.control != confirmed.control
        };
        let backward = match next {
            Some(next)
                if self.last_run() == 0 && !(self.passes_all(&plain) && changes_control(next)) =>
            {
                self.packets.backward(next, self.window)
            }
            _ => Survivors::None,
        };
        let (clock, whole, timely) = (
            self.packets.clock,
            self.passes_all(&plain),
            self.is_timely(&plain),
        );
        let continues = whole
            && next.is_some_and(|next| {
                next.state.stream == confirmed.stream
                    && Progress::between(&plain.last, next.state).is_within(self.window)
            });
        let leads_elsewhere = !continues && !matches!(backward, Survivors::None);
        let overturned = (plain.evidence < MOST_EVIDENCE || plain.jumps)
            && next.is_some_and(|next| self.shows_a_loss(next, timely, has_rival, leads_elsewhere));
        // Where bursts are being lost, another is likelier than a stall before a stream's end.
        let suspect = self.lossy && clock.is_steady() && !timely && plain.evidence < MUCH_EVIDENCE;
        if self.could_be_lossless(&plain) && (continues || !(overturned || suspect)) {
            return Some(plain.reference);
        }
        // The window vouches for a short loss, unless the clock says that it was longer.
        let short = whole && plain.progress.is_within(self.window) && !self.after_failure;
        let vouched = short && (timely || !clock.is_usable());
        if vouched && continues {
            return Some(plain.reference);
        }
        if let Survivors::One(reading) = backward {
            let is_as_good = vouched || (whole && !clock.is_usable());
            return (!is_as_good).then_some(reading.reference);
        }
        let credible = if timely {
            let far = plain.progress.steps > FAR && plain.evidence >= MUCH_EVIDENCE;
            continues || !has_rival || far
        } else {
            let clock_is_weak = !clock.is_steady() || !clock.is_mature();
            let excusable = (short && clock_is_weak) || !clock.is_long(self.wait());
            whole && (!clock.is_usable() || (excusable && !has_rival))
        };
        (credible && !leads_elsewhere && self.passes_run(&plain)).then_some(plain.reference)
    }

    /// Whether a full header that does not continue the plain reading overturns it, though that
    /// reading would mean no loss. It does only if a loss would produce these very packets at
    /// these very times, while a lossless stream needs both a wait and a jump to do so.
    fn shows_a_loss(
        &self,
        next: Known<'_>,
        timely: bool,
        has_rival: bool,
        leads_elsewhere: bool,
    ) -> bool {
        let (clock, confirmed) = (self.packets.clock, self.confirmed);
        if !clock.is_steady() {
            return false;
        }
        if next.state.stream != confirmed.state.stream {
            // A talker's first packet has the marker, so nothing before it can be theirs.
            return leads_elsewhere && !timely && !next.state.fields.marker;
        }
        let steps = Progress::between(&confirmed.state.fields, next.state).steps;
        (leads_elsewhere || (has_rival && !timely))
            && clock.explains(steps, next.arrived.saturating_sub(confirmed.arrived))
    }
}
