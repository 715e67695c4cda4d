//! One flow's SYNC timestamps and counters (TS 25.446; TS 36.300 15.3.7).

use mbms_api::{Closing, SyncSettings};
use mbms_wire::sync::{self, Position, Totals};
use mbms_wire::{Simd, Sum};

use crate::clock::{NANOS_PER_MS, Now};

/// After a shorter delay every missed sequence is still closed; after a longer one they are skipped.
const CATCH_UP_NS: u64 = 1000 * NANOS_PER_MS;
/// The longest list that leaves a type 3 PDU unfragmented on any Ethernet. A sequence with more
/// packets is closed by type 0.
const MAX_LISTED: usize = 900;

/// The instants at which a flow's sequences end.
///
/// A packet is stamped with the first multiple of the sequence length that is at least one length
/// and the delay allowance away. The extra length lets the closing PDU arrive in time.
#[derive(Debug, Clone, Copy)]
pub(super) struct Grid {
    pub(super) length: u64,
    lead: i64,
}

impl Grid {
    fn new(settings: &SyncSettings) -> Self {
        let lead_ms =
            i64::from(settings.sequence_ms + settings.delay_ms) - settings.epoch_ms as i64;
        Self {
            length: u64::from(settings.sequence_ms) * NANOS_PER_MS,
            lead: lead_ms * NANOS_PER_MS as i64,
        }
    }

    /// The number of the sequence that is open at `now`, counted from the epoch, and when it ends.
    pub(super) fn at(self, now: Now) -> (i64, u64) {
        let (phase, length) = (
            now.nanos as i64 + now.offset + self.lead,
            self.length as i64,
        );
        (
            phase.div_euclid(length) + 1,
            now.nanos + (length - phase.rem_euclid(length)) as u64,
        )
    }

    pub(super) fn coincides_with(self, other: Self) -> bool {
        self.length == other.length && (self.lead - other.lead) % self.length as i64 == 0
    }
}

/// What each packet needs comes first, to share a cache line.
#[derive(Debug)]
#[repr(C)]
pub(super) struct Sequencer {
    ends_at: u64,
    position: Position,
    /// The MSP in which the open sequence will be sent; it never wraps.
    msp: u64,
    /// The sums over the period so far.
    totals: Totals,
    /// `Some` if sequences are closed by type 3.
    #[expect(
        clippy::box_collection,
        reason = "one word keeps a flow in four cache lines"
    )]
    lengths: Option<Box<Vec<u16>>>,
    grid: Grid,
    /// The clock offset at which `ends_at` lies on the grid, unless the stamps run ahead of it.
    aligned_to: i64,
    runs_ahead: bool,
    pub(super) closing_copies: u8,
    timestamp_step: u16,
    /// The open sequence's place in the period.
    index: u32,
    per_period: u32,
    per_msp: u32,
}

impl Sequencer {
    /// `settings` have been validated.
    pub(super) fn new(settings: &SyncSettings, now: Now) -> Self {
        let grid = Grid::new(settings);
        let (number, ends_at) = grid.at(now);
        let per_period = settings.period_ms / settings.sequence_ms;
        let index = number.rem_euclid(per_period.into()) as u32;
        let timestamp_step = (settings.sequence_ms / sync::TIMESTAMP_UNIT_MS) as u16;
        Self {
            ends_at,
            position: Position {
                timestamp: index as u16 * timestamp_step,
                ..Position::default()
            },
            msp: 0,
            lengths: (settings.closing == Closing::Type3).then(Box::default),
            totals: Totals::default(),
            grid,
            aligned_to: now.offset,
            runs_ahead: false,
            index,
            per_period,
            per_msp: settings.msp_ms / settings.sequence_ms,
            timestamp_step,
            closing_copies: 1 + settings.closing_repeats,
        }
    }

    pub(super) fn grid(&self) -> Grid {
        self.grid
    }

    #[inline]
    pub(super) fn msp(&self) -> u64 {
        self.msp
    }

    #[inline]
    pub(super) fn has_ended(&self, now: Now) -> bool {
        now.nanos >= self.ends_at
    }

    /// Counts a payload into the open sequence, and returns its place.
    #[inline]
    pub(super) fn number(&mut self, len: usize) -> Position {
        let place = self.position;
        self.position.packet_number = place.packet_number.wrapping_add(1);
        self.position.elapsed_octets = place.elapsed_octets.wrapping_add(len as u32);
        self.totals.packets = self.totals.packets.wrapping_add(1);
        self.totals.octets += len as u64;
        if let Some(lengths) = self
            .lengths
            .as_mut()
            .filter(|lengths| lengths.len() <= MAX_LISTED)
        {
            lengths.push(len as u16);
        }
        place
    }

    /// Writes the PDU that closes the open sequence, and returns its length and its sum.
    #[inline(always)]
    pub(super) fn write_closing(&self, out: &mut [u8], simd: Simd) -> (usize, Sum) {
        let (position, totals) = (self.position, self.totals);
        match (self.lengths.as_ref()).filter(|lengths| lengths.len() <= MAX_LISTED) {
            Some(lengths) => {
                let len = position.write_type3(totals, lengths, out, simd);
                (len, simd.sum(&out[..len], len))
            }
            None => (sync::TYPE0_LEN, position.write_type0(totals, out, simd)),
        }
    }

    /// Opens the next sequence.
    #[inline]
    pub(super) fn advance(&mut self, now: Now) {
        let steps = if self.aligned_to == now.offset
            && !self.runs_ahead
            && now.nanos < self.ends_at + CATCH_UP_NS
        {
            self.ends_at += self.grid.length;
            1
        } else {
            self.realign(now)
        };
        self.msp += u64::from(match self.per_msp {
            1 => steps,
            per_msp => (self.index % per_msp + steps) / per_msp,
        });
        self.index += steps;
        if self.index >= self.per_period {
            self.index -= self.per_period;
            self.totals = Totals::default();
        }
        let timestamp = self.index as u16 * self.timestamp_step;
        self.position = Position {
            timestamp,
            ..Position::default()
        };
        self.lengths.iter_mut().for_each(|lengths| lengths.clear());
    }

    /// Leaves the open sequence unused and unclosed, and counts from the next one on.
    pub(super) fn begin_anew(&mut self, now: Now) {
        self.advance(now);
        self.totals = Totals::default();
    }

    /// Finds the clock again after a step or a stall, and returns how many sequences to move on.
    ///
    /// Stamps may jump forward, but never back. While they are ahead of the clock, each sequence
    /// lasts twice as long, so voice keeps flowing until the clock has caught up.
    #[cold]
    fn realign(&mut self, now: Now) -> u32 {
        let (number, ends_at) = self.grid.at(now);
        let behind = (number - i64::from(self.index + 1)).rem_euclid(self.per_period.into()) as u32;
        (self.aligned_to, self.runs_ahead) = (now.offset, behind >= self.per_period / 2);
        if self.runs_ahead {
            self.ends_at = ends_at + self.grid.length;
            1
        } else {
            self.ends_at = ends_at;
            1 + behind
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: u64 = NANOS_PER_MS;

    fn settings(sequence_ms: u32, msp_ms: u32, period_ms: u32) -> SyncSettings {
        let mut settings = SyncSettings::default();
        (settings.sequence_ms, settings.msp_ms, settings.period_ms) =
            (sequence_ms, msp_ms, period_ms);
        (settings.delay_ms, settings.epoch_ms) = (35, 315_964_800_000);
        settings.validate().unwrap();
        settings
    }

    /// `ceil((arrival - T0 + L + D) / L) * L mod P`, in units of 10 ms.
    fn expected_stamp(settings: &SyncSettings, now: Now) -> u16 {
        let length = u64::from(settings.sequence_ms) * MS;
        let since_epoch = (now.nanos as i64 + now.offset) as u64 - settings.epoch_ms * MS;
        let stamp =
            (since_epoch + length + u64::from(settings.delay_ms) * MS).next_multiple_of(length);
        (stamp % (u64::from(settings.period_ms) * MS) / (10 * MS)) as u16
    }

    /// Moves to `now`, and returns the timestamps of the sequences closed on the way.
    fn run_to(sequencer: &mut Sequencer, now: Now) -> Vec<u16> {
        let mut closed = Vec::new();
        while sequencer.has_ended(now) {
            closed.push(sequencer.position.timestamp);
            sequencer.advance(now);
        }
        closed
    }

    fn start() -> Now {
        Now {
            nanos: 5_000 * MS,
            offset: 1_797_000_000_123_456_789,
        }
    }

    #[test]
    fn stamps_follow_the_rule_and_totals_restart_with_the_period() {
        let mut rng = fastrand::Rng::with_seed(36300);
        for settings in [
            settings(80, 80, 600_000),
            settings(40, 320, 2560),
            settings(10, 20, 200),
        ] {
            let mut now = start();
            let mut sequencer = Sequencer::new(&settings, now);
            let (mut stamp, mut packets) = (sequencer.position.timestamp, 0);
            let mut msp = 0;
            for _ in 0..20_000 {
                now.nanos += rng.u64(..100 * MS);
                for closed in run_to(&mut sequencer, now) {
                    assert_eq!(closed, stamp, "every sequence is closed");
                    let next_ms = u32::from(stamp) * 10 + settings.sequence_ms;
                    msp += u64::from(next_ms % settings.msp_ms == 0);
                    stamp = (next_ms % settings.period_ms / 10) as u16;
                    packets = if stamp == 0 { 0 } else { packets };
                }
                assert_eq!(
                    sequencer.number(70).timestamp,
                    expected_stamp(&settings, now)
                );
                packets += 1;
                assert_eq!(
                    sequencer.totals,
                    Totals {
                        packets,
                        octets: u64::from(packets) * 70
                    }
                );
                assert_eq!(sequencer.msp(), msp);
            }
        }
    }

    #[test]
    fn no_clock_step_makes_stamps_run_backwards() {
        let settings = settings(80, 160, 16_000);
        for step_ms in [
            -2, -1000, -7900, -8100, -3_600_500, 2, 1000, 7900, 8100, 15_900, 86_400_000,
        ] {
            let mut now = start();
            let mut sequencer = Sequencer::new(&settings, now);
            now.offset += step_ms * MS as i64;
            let (mut stamp, mut changed_at) = (sequencer.position.timestamp, now.nanos);
            for _ in 0..2000 {
                now.nanos += 10 * MS;
                if !run_to(&mut sequencer, now).is_empty() {
                    let next = sequencer.position.timestamp;
                    assert!(
                        (1..=800).contains(&((next + 1600 - stamp) % 1600)),
                        "{step_ms}: {stamp}, {next}"
                    );
                    (stamp, changed_at) = (next, now.nanos);
                }
                assert!(
                    now.nanos - changed_at <= 170 * MS,
                    "{step_ms}: sequences keep closing"
                );
            }
            assert_eq!(
                stamp,
                expected_stamp(&settings, now),
                "{step_ms}: the clock is found again"
            );
        }
    }

    #[test]
    fn a_long_stall_is_skipped_rather_than_replayed() {
        let settings = settings(80, 80, 600_000);
        let mut now = start();
        let mut sequencer = Sequencer::new(&settings, now);
        now.nanos += 60_000 * MS;
        assert_eq!(run_to(&mut sequencer, now).len(), 1);
        assert_eq!(sequencer.position.timestamp, expected_stamp(&settings, now));
    }

    #[test]
    fn a_sequence_too_long_to_list_is_closed_by_type_0() {
        let mut settings = settings(80, 80, 600_000);
        settings.closing = Closing::Type3;
        let mut sequencer = Sequencer::new(&settings, start());
        let mut out = [0; 1500];
        (0..MAX_LISTED).for_each(|_| _ = sequencer.number(5));
        assert_eq!(
            (sequencer.write_closing(&mut out, Simd::PORTABLE).0, out[0]),
            (19 + 1350, 0x30)
        );
        sequencer.number(5);
        assert_eq!(
            (sequencer.write_closing(&mut out, Simd::PORTABLE).0, out[0]),
            (18, 0)
        );
    }
}
