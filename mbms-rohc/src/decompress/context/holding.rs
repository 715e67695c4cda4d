//! The packets that a context holds after a gap, until a verdict settles them.

use super::{Context, Health};
use crate::{
    DecompressError::{self, ContextDamaged, Crc, Malformed, Truncated, Unconfirmed, Unsupported},
    crc::Width,
    decompress::{
        held::Held,
        outlet::{Outlet, Report, Ticket},
        read::{self, Rebuilt},
        reading::{Known, Packets},
        verdict::{Case, Deadline, Verdict},
    },
    framing::Frame,
    header::MAX_LEN,
    state::State,
};

/// The most packets that one context holds.
const MAX_HELD: usize = 64;

/// How many times `max_hold` a contested reading may wait.
const CONTESTED_HOLDS: u64 = 4;

/// For this many nanoseconds after a long loss, the link counts as lossy.
const LOSS_MEMORY: u64 = 600_000_000_000;

impl<T> Context<T> {
    /// When the oldest held packet must be settled.
    pub(in crate::decompress) fn deadline(&self, max_hold: u64) -> Option<u64> {
        let hold = max_hold.saturating_mul(if self.overdue { CONTESTED_HOLDS } else { 1 });
        self.held
            .first()
            .map(|held| held.arrived.saturating_add(hold))
    }

    /// Settles the oldest held packets, or unless this is their `last_chance`, extends their hold.
    pub(in crate::decompress) fn expire(
        &mut self,
        last_chance: bool,
        out: &mut Outlet<T>,
        report: &mut impl Report<T>,
    ) {
        let deadline = if last_chance || self.overdue {
            Deadline::Final
        } else {
            Deadline::Expired
        };
        self.overdue = !self.settle(deadline, out, report);
        while self.settle(Deadline::Open, out, report) {}
    }

    #[cold]
    pub(super) fn hold(
        &mut self,
        ticket: Ticket<T>,
        frame: &Frame<'_>,
        nanos: u64,
        out: &mut Outlet<T>,
        report: &mut impl Report<T>,
    ) {
        let (mut state, before) = (self.state.clone(), self.held.last());
        let rebuilt = read::compressed(&mut state, frame, 0, &mut [0; MAX_LEN]);
        if let Some(error) = rebuilt.err().and_then(|_| self.defect(frame)) {
            return out.refuse(ticket, error, report);
        }
        let is_strong = rebuilt.is_ok_and(|rebuilt| rebuilt.width == Width::Seven);
        let sn = match (rebuilt, before) {
            (Err(_), Some(before)) => u16::from(before.sn) + 1,
            _ => state.fields.sn,
        };
        let held = Held {
            cid: frame.cid,
            first: frame.first,
            rest: out.copy(frame.rest),
            len: frame.len,
            arrived: nanos,
            sn: sn as u8 & 0x0f,
            begins_run: before.is_some_and(|before| {
                !(1..=self.window).contains(&before.distance_to(sn))
                    || self.clock.is_long(nanos.saturating_sub(before.arrived))
            }),
            is_strong,
            fault: match rebuilt {
                Err(error) => error,
                Ok(_) if self.health == Health::Damaged && !is_strong => ContextDamaged,
                Ok(rebuilt) if rebuilt.matches => Unconfirmed,
                Ok(_) => Crc,
            },
        };
        self.held.push(held);
        self.tickets.push(ticket);
        if self.held.len() >= MAX_HELD {
            self.settle(Deadline::Final, out, report);
        }
        while self.settle(Deadline::Open, out, report) {}
    }

    /// What keeps a packet from being parsed, even once the held ones have changed the context.
    /// Held, it would speak against their right reading.
    fn defect(&self, frame: &Frame<'_>) -> Option<DecompressError> {
        let (mut state, mut header) = (self.state.clone(), [0; MAX_LEN]);
        for held in &self.held {
            read::compressed(&mut state, &held.frame(), 0, &mut header).ok()?;
        }
        let error = read::compressed(&mut state, frame, 0, &mut header).err();
        error.filter(|error| matches!(error, Truncated | Malformed | Unsupported))
    }

    /// Delivers or drops the oldest held packets, if a verdict can be reached.
    pub(super) fn settle(
        &mut self,
        deadline: Deadline<'_>,
        out: &mut Outlet<T>,
        report: &mut impl Report<T>,
    ) -> bool {
        let Some(&Held { arrived, .. }) = self.held.first() else {
            return false;
        };
        let case = Case {
            confirmed: Known {
                state: &self.state,
                arrived: self.arrived,
            },
            packets: Packets {
                held: &self.held,
                clock: &self.clock,
            },
            window: self.window,
            after_failure: self.failures & 1 != 0,
            damaged: self.health != Health::Full,
            lossy: (self.last_loss).is_some_and(|then| arrived.abs_diff(then) < LOSS_MEMORY),
        };
        let (count, mut reference) = match case.verdict(deadline) {
            Verdict::Wait => return false,
            Verdict::Deliver(count, reference) => (count, Some(reference)),
            Verdict::Drop(count) => (count, None),
        };
        self.overdue = false;
        let next_sn = self.state.fields.sn.wrapping_add(1);
        for index in 0..count {
            let (held, ticket) = (self.held.remove(0), self.tickets.remove(0));
            let (frame, elapsed) = (held.frame(), held.arrived.saturating_sub(self.arrived));
            let decoded = reference.as_mut().and_then(|state| {
                let rebuilt = read::compressed(state, &frame, elapsed, out.header(&frame)).ok()?;
                rebuilt.matches.then(|| (rebuilt, state.clone()))
            });
            // A jump that came with a CRC-7 may have been the sender's own.
            let is_seamless = |(rebuilt, state): &(Rebuilt<'_>, State)| {
                rebuilt.width == Width::Seven || state.fields.sn == next_sn
            };
            if index == 0 && !decoded.as_ref().is_some_and(is_seamless) {
                self.last_loss = Some(arrived);
            }
            if let Some((rebuilt, state)) = decoded {
                self.confirm(state, held.arrived);
                out.deliver(ticket, &frame, self.state.profile, rebuilt.parts, report);
            } else {
                out.refuse(ticket, self.fail(held.fault, held.is_strong), report);
            }
            out.recycle(held.rest);
        }
        if let Some(first) = self.held.first_mut() {
            first.begins_run = false;
        }
        true
    }
}
