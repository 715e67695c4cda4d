//! One CID of a decompressor: its state machine.

mod holding;
mod steady;

use alloc::vec::Vec;

pub(super) use steady::STEADY_HEADER;

use super::{
    clock::Clock,
    held::Held,
    outlet::{Outlet, Parts, Report, Ticket},
    read::{self, Absolute, Progress, Rebuilt},
    reading::Known,
    verdict::Deadline,
};
use crate::{
    DecompressError::{self, ContextDamaged, Crc, Malformed, NoContext, NoPayload, Unconfirmed},
    PacketType, Profile, Version,
    crc::Width,
    framing::Frame,
    header::{is_ip, is_plausible},
    octets::Result,
    state::State,
};

/// So many failures among the last eight attempts move a context down a state.
const MAX_FAILURES: u32 = 3;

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

/// The fields of the fast path come first.
#[derive(Debug, Clone)]
#[repr(C)]
pub(super) struct Context<T> {
    health: Health,
    /// A bit for each recent attempt, set if it failed; the latest lowest.
    failures: u8,
    window: u8,
    /// The oldest held packets have outstayed one hold.
    overdue: bool,
    clock: Clock,
    /// When the last confirmed header arrived, and that header.
    arrived: u64,
    state: State,
    /// When a long loss was last seen.
    last_loss: Option<u64>,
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
            last_loss: None,
            held: Vec::new(),
            tickets: Vec::new(),
        }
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
            self.take_normal(frame, nanos, out)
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

    /// RFC 5795 5.4.2. There is no CRC, and a UO-0 or pt_0_crc3 can begin like an IP header. So
    /// once the CID may have passed to a stream whose IRs were lost, a packet must be plausible.
    fn take_normal<'a>(
        &mut self,
        frame: &Frame<'a>,
        nanos: u64,
        out: &mut Outlet<T>,
    ) -> Result<Parts<'a>> {
        let packet = out.normal(frame);
        let in_doubt =
            self.health == Health::Damaged || nanos.saturating_sub(self.arrived) >= CONTEXT_IDLE;
        if !is_ip(frame.first, packet.len()) || (in_doubt && !is_plausible(packet)) {
            self.health = Health::Damaged;
            return Err(Malformed);
        }
        (self.health, self.arrived) = (Health::Full, nanos);
        Ok(Parts::new(PacketType::Normal, packet.len(), &[]))
    }

    fn read_absolute<'a>(&self, frame: &Frame<'a>) -> Result<Absolute<'a>> {
        read::absolute(&self.state, self.health != Health::Lost, frame)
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
}
