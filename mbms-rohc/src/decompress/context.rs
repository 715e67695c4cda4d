//! One CID of a decompressor: its state machine, and the packets that it holds.

use alloc::vec::Vec;

use super::{
    clock::Clock,
    held::Held,
    outlet::{Outlet, Parts, Report, Ticket},
    read::{self, Absolute, Progress, Rebuilt},
    reading::{Known, Packets},
    verdict::{Case, Deadline, Verdict},
};
use crate::{
    DecompressError::{self, ContextDamaged, Crc, Malformed, NoContext, NoPayload, Unconfirmed},
    PacketType, Profile, Version,
    crc::{self, Width},
    framing::Frame,
    header::{self, MAX_LEN, be16, is_ip},
    octets::Result,
    state::State,
};

/// So many failures among the last eight attempts move a context down a state.
const MAX_FAILURES: u32 = 3;

/// The most packets that one context holds.
const MAX_HELD: usize = 64;

/// How many times `max_hold` a contested reading may wait.
const CONTESTED_HOLDS: u64 = 4;

/// A step larger than this is a jump, and says nothing about the pace.
const MAX_SAMPLE_STEPS: i32 = 64;

/// A compressor gives a CID to another flow only after this many nanoseconds.
const CONTEXT_IDLE: u64 = 1_000_000_000;

/// The states of RFC 3095 5.3.2 and RFC 5225 5.2.1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Health {
    /// No Context: only an IR helps.
    Lost,
    /// An IR without a dynamic chain has come, and nothing more.
    StaticOnly,
    /// Static Context, or Repair Context: it takes a CRC-7 or CRC-8.
    Damaged,
    Full,
}

#[derive(Debug, Clone)]
pub(super) struct Context<T> {
    /// The last header confirmed, and when it arrived.
    state: State,
    arrived: u64,
    clock: Clock,
    health: Health,
    /// A bit for each recent attempt, set if it failed; the latest lowest.
    failures: u8,
    window: u8,
    /// The oldest held packets have outstayed one hold.
    overdue: bool,
    held: Vec<Held>,
    tickets: Vec<Ticket<T>>,
}

impl<T> Context<T> {
    pub(super) fn new(version: Version, window: u8) -> Self {
        Self {
            state: State::new(version, Profile::Uncompressed),
            arrived: 0,
            clock: Clock::NEW,
            health: Health::Lost,
            failures: 0,
            window,
            overdue: false,
            held: Vec::new(),
            tickets: Vec::new(),
        }
    }

    /// When the oldest held packet must be settled.
    pub(super) fn deadline(&self, max_hold: u64) -> Option<u64> {
        let hold = max_hold.saturating_mul(if self.overdue { CONTESTED_HOLDS } else { 1 });
        self.held
            .first()
            .map(|held| held.arrived.saturating_add(hold))
    }

    /// Settles the oldest held packets, or unless this is their `last_chance`, extends their hold.
    pub(super) fn expire(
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

    /// The fast path: a UO-0 or pt_0_crc3 that gives no cause for doubt.
    #[inline(always)]
    pub(super) fn take_steady<'a>(
        &mut self,
        frame: &Frame<'a>,
        nanos: u64,
        out: &mut Outlet<T>,
    ) -> Option<(Profile, Parts<'a>)> {
        let State {
            version,
            profile,
            stream,
            fields,
            control,
            ..
        } = &self.state;
        let elapsed = nanos.saturating_sub(self.arrived);
        let steps = (frame.first >> 3).wrapping_sub(fields.sn as u8) & 0x0f;
        if frame.first > 0x7f
            || steps != 1
            || !profile.is_rtp()
            || self.health != Health::Full
            || self.failures != 0
            || !self.held.is_empty()
            || !self.state.csrc.octets().is_empty()
            || self.clock.is_long(elapsed)
        {
            return None;
        }
        let (mut next, mut payload) = (control.advanced(fields, 1), frame.rest);
        if control.sends_ip_id(&stream.flow) {
            next.ip_id = be16(payload.split_off(..2)?, 0);
        }
        if control.checksum_used {
            next.checksum = be16(payload.split_off(..2)?, 0);
        }
        let header = out.header(frame);
        let len = header::write(stream, &next, Some(&[]), payload.len(), header)?;
        let (crc, packet_type) = match (version, len) {
            (Version::V1, 40) => (
                crc::of_shape(Version::V1, Width::Three, &header[..40], 20),
                PacketType::Uo0,
            ),
            (Version::V2, 40) => (
                crc::of_shape(Version::V2, Width::Three, &header[..40], 20),
                PacketType::Pt0Crc3,
            ),
            (Version::V1, _) => (
                crc::of_header(Version::V1, Width::Three, &header[..len]),
                PacketType::Uo0,
            ),
            (Version::V2, _) => (
                crc::of_header(Version::V2, Width::Three, &header[..len]),
                PacketType::Pt0Crc3,
            ),
        };
        if crc != frame.first & 0x07 {
            return None;
        }
        (self.state.fields, self.arrived) = (next, nanos);
        self.clock.observe(1, elapsed);
        Some((self.state.profile, Parts::new(packet_type, len, payload)))
    }

    /// Takes any packet.
    pub(super) fn take(
        &mut self,
        ticket: Ticket<T>,
        (frame, nanos): (&Frame<'_>, u64),
        out: &mut Outlet<T>,
        report: &mut impl Report<T>,
    ) {
        let outcome = if read::is_absolute(self.state.version, frame.first) {
            self.take_absolute(frame, nanos, out, report)
        } else if matches!(self.health, Health::Lost | Health::StaticOnly) {
            Err(NoContext)
        } else if self.state.profile == Profile::Uncompressed {
            take_normal(frame, out)
        } else if !self.held.is_empty() {
            return self.hold(ticket, frame, nanos, out, report);
        } else {
            match self.take_compressed(frame, nanos, out) {
                Some(outcome) => outcome,
                None => return self.hold(ticket, frame, nanos, out, report),
            }
        };
        match outcome {
            Ok(parts) => out.deliver(ticket, frame, self.state.profile, parts, report),
            Err(error) => out.refuse(ticket, error, report),
        }
    }

    fn read_absolute<'a>(&self, frame: &Frame<'a>) -> Result<Absolute<'a>> {
        let old = (self.health != Health::Lost).then_some(&self.state);
        read::absolute(self.state.version, old, frame)
    }

    fn take_absolute<'a>(
        &mut self,
        frame: &Frame<'a>,
        nanos: u64,
        out: &mut Outlet<T>,
        report: &mut impl Report<T>,
    ) -> Result<Parts<'a>> {
        let mut absolute = self.read_absolute(frame)?;
        if !self.held.is_empty() {
            let next = Known {
                state: &absolute.state,
                arrived: nanos,
            };
            let deadline = if absolute.is_complete {
                Deadline::Replaced(next)
            } else {
                Deadline::Final
            };
            while self.settle(deadline, out, report) {}
            // The held packets may have changed what this one does not carry.
            absolute = self.read_absolute(frame).unwrap_or(absolute);
        }
        let Absolute {
            state,
            packet_type,
            is_complete,
            payload,
        } = absolute;
        if !is_complete {
            if self.health == Health::Lost
                || (state.profile, state.stream) != (self.state.profile, self.state.stream)
            {
                (self.state, self.health) = (state, Health::StaticOnly);
            }
            return Err(NoPayload);
        }
        let header = out.header(frame);
        let header_len = match state.profile {
            Profile::Uncompressed => 0,
            _ => read::write(&state, payload, header)?,
        };
        // By RFC 3095 5.7.7 an empty payload means no packet, but librohc sends real ones so.
        let delivers = header_len + payload.len() > 0;
        self.confirm(state, nanos);
        self.failures = 0;
        delivers
            .then_some(Parts::new(packet_type, header_len, payload))
            .ok_or(NoPayload)
    }

    /// Takes a compressed header while none is held; or nothing, if it must be held.
    fn take_compressed<'a>(
        &mut self,
        frame: &Frame<'a>,
        nanos: u64,
        out: &mut Outlet<T>,
    ) -> Option<Result<Parts<'a>>> {
        let (mut state, elapsed) = (self.state.clone(), nanos.saturating_sub(self.arrived));
        let rebuilt = match read::compressed(&mut state, frame, elapsed, out.header(frame)) {
            Ok(rebuilt) => rebuilt,
            Err(error) => return Some(Err(self.fail(error, error == Crc))),
        };
        if self.is_doubtful(&state, &rebuilt, elapsed) {
            return None;
        }
        if !rebuilt.matches {
            return Some(Err(self.fail(Crc, rebuilt.width == Width::Seven)));
        }
        self.confirm(state, nanos);
        Some(Ok(rebuilt.parts))
    }

    /// Whether more than this packet's own CRC is needed, to accept it or to give it up.
    fn is_doubtful(&self, next: &State, rebuilt: &Rebuilt<'_>, elapsed: u64) -> bool {
        let progress = Progress::between(&self.state.fields, next);
        let sn_matters = next.profile.is_rtp() || next.control.ip_id.is_sequential();
        let long = self.clock.is_long(elapsed) && (sn_matters || elapsed >= CONTEXT_IDLE);
        if rebuilt.width == Width::Seven && rebuilt.matches {
            long && !self.clock.explains(progress.steps, elapsed)
        } else if self.health == Health::Damaged || self.failures & 1 != 0 || long {
            true
        } else {
            // Without a usable clock, a short loss cannot be told from one 16 packets longer.
            progress.sn != 1 && (!progress.is_within(self.window) || !self.clock.is_usable())
        }
    }

    /// Makes a verified header the reference.
    fn confirm(&mut self, state: State, nanos: u64) {
        let progress = Progress::between(&self.state.fields, &state);
        if state.stream.flow != self.state.stream.flow {
            self.clock = Clock::NEW;
        } else if state.stream == self.state.stream
            && progress.is_within(self.window)
            && progress.steps <= MAX_SAMPLE_STEPS
        {
            self.clock
                .observe(progress.steps as u32, nanos.saturating_sub(self.arrived));
        }
        (self.state, self.arrived, self.health) = (state, nanos, Health::Full);
        self.failures <<= 1;
    }

    /// Counts a failure that speaks against the context (RFC 3095 5.3.2.2.3).
    fn fail(&mut self, error: DecompressError, strong: bool) -> DecompressError {
        if self.health == Health::Full && matches!(error, Crc | Unconfirmed | ContextDamaged)
            || strong
        {
            self.failures = self.failures << 1 | 1;
        }
        // While packets are held, one of them may yet vindicate the context.
        if self.failures.count_ones() >= MAX_FAILURES && self.held.is_empty() {
            self.health = if self.health == Health::Full {
                Health::Damaged
            } else {
                Health::Lost
            };
            self.failures = 0;
        }
        error
    }

    #[cold]
    fn hold(
        &mut self,
        ticket: Ticket<T>,
        frame: &Frame<'_>,
        nanos: u64,
        out: &mut Outlet<T>,
        report: &mut impl Report<T>,
    ) {
        let (mut state, before) = (self.state.clone(), self.held.last());
        let rebuilt = read::compressed(&mut state, frame, 0, &mut [0; MAX_LEN]);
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

    /// Delivers or drops the oldest held packets, if a verdict can be reached.
    fn settle(
        &mut self,
        deadline: Deadline<'_>,
        out: &mut Outlet<T>,
        report: &mut impl Report<T>,
    ) -> bool {
        if self.held.is_empty() {
            return false;
        }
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
        };
        let (count, mut reference) = match case.verdict(deadline) {
            Verdict::Wait => return false,
            Verdict::Deliver(count, reference) => (count, Some(reference)),
            Verdict::Drop(count) => (count, None),
        };
        self.overdue = false;
        for _ in 0..count {
            let (held, ticket) = (self.held.remove(0), self.tickets.remove(0));
            let (frame, elapsed) = (held.frame(), held.arrived.saturating_sub(self.arrived));
            let decoded = reference.as_mut().and_then(|state| {
                let rebuilt = read::compressed(state, &frame, elapsed, out.header(&frame)).ok()?;
                rebuilt.matches.then(|| (rebuilt, state.clone()))
            });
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

/// RFC 5795 5.4.2. It has no CRC, so all that can be checked is that it is IP.
fn take_normal<'a, T>(frame: &Frame<'a>, out: &mut Outlet<T>) -> Result<Parts<'a>> {
    out.header(frame)[0] = frame.first;
    if !is_ip(frame.first, 1 + frame.rest.len()) {
        return Err(Malformed);
    }
    Ok(Parts::new(PacketType::Normal, 1, frame.rest))
}
