//! The ways in which held packets can be read, and what their CRCs say of each.
//!
//! A reading is a guess at the reference for the first packet of a run. The plain reading takes
//! the last confirmed header. Others move that on by what arrival time suggests was lost, or move
//! back from a full header that came after (RFC 3095 5.3.2.2.4 and 6.1).

use core::ops::RangeInclusive;

use super::{
    clock::Clock,
    held::Held,
    read::{self, Progress, Rebuilt},
};
use crate::{
    Profile,
    crc::Width,
    header::{Fields, MAX_LEN, udp_checksum_is_correct},
    state::State,
};

/// The most readings tried for one run. Past that, only a full header can settle it.
const MAX_READINGS: usize = 512;

/// A verified header, and when it arrived.
#[derive(Clone, Copy)]
pub(super) struct Known<'a> {
    pub(super) state: &'a State,
    pub(super) arrived: u64,
}

/// How far the CRCs bear out one reading.
pub(super) struct Reading {
    pub(super) reference: State,
    /// The first packet as read, and the last that passed.
    first: Fields,
    pub(super) last: Fields,
    /// How many packets passed in a row.
    pub(super) passed: usize,
    /// Roughly the bits of CRC that a wrong reading would have had to match by chance.
    pub(super) evidence: u32,
    /// Whether those packets could be a stream that lost nothing: each follows the one before, or
    /// has a CRC-7.
    pub(super) is_seamless: bool,
    /// Whether the sequence number jumps by a multiple of 16 inside the run, as it does when a
    /// header with more bits corrects a wrong start.
    pub(super) jumps: bool,
    /// The first packet's distance from the known header.
    pub(super) progress: Progress,
}

impl Reading {
    pub(super) fn is_same(&self, other: &Self) -> bool {
        (self.first, self.reference.stream) == (other.first, other.reference.stream)
    }
}

/// The readings of a run that no CRC has refuted.
#[expect(
    clippy::large_enum_variant,
    reason = "a box would allocate for each packet held"
)]
pub(super) enum Survivors {
    None,
    One(Reading),
    Many,
}

/// Held packets, from the start of a run to the newest.
#[derive(Clone, Copy)]
pub(super) struct Packets<'a> {
    pub(super) held: &'a [Held],
    pub(super) clock: &'a Clock,
}

impl Packets<'_> {
    /// The length of the first run.
    pub(super) fn run(&self) -> usize {
        1 + self.held[1..]
            .iter()
            .take_while(|held| !held.begins_run)
            .count()
    }

    pub(super) fn plain(&self, known: Known<'_>) -> Reading {
        self.follow(known.state.clone(), known)
    }

    /// Decodes packet after packet from `reference`, until one fails.
    fn follow(&self, reference: State, known: Known<'_>) -> Reading {
        let (mut state, mut arrived, mut header) = (reference.clone(), known.arrived, [0; MAX_LEN]);
        let mut reading = Reading {
            first: state.fields,
            last: state.fields,
            reference,
            passed: 0,
            evidence: 0,
            is_seamless: true,
            jumps: false,
            progress: Progress { sn: 0, steps: 0 },
        };
        let run = self.run();
        for held in self.held {
            let elapsed = held.arrived.saturating_sub(arrived);
            let Ok(rebuilt) = read::compressed(&mut state, &held.frame(), elapsed, &mut header)
            else {
                break;
            };
            if reading.passed == 0 {
                reading.first = state.fields;
                reading.progress = Progress::between(&known.state.fields, &state);
            }
            if !rebuilt.matches {
                break;
            }
            let step = state.fields.sn.wrapping_sub(reading.last.sn);
            reading.is_seamless &= rebuilt.width == Width::Seven || step == 1;
            reading.jumps |= (1..run).contains(&reading.passed) && step > 16;
            // After a further loss, a packet says nothing of those before it.
            if reading.passed < run || reading.is_seamless {
                reading.evidence += evidence(&state, &rebuilt, &header, reading.passed == 0);
            }
            (reading.last, arrived) = (state.fields, held.arrived);
            reading.passed += 1;
        }
        reading
    }

    /// The readings, other than the plain one, that fit the wait since the known header and pass
    /// at least `needed` packets.
    pub(super) fn forward(&self, known: Known<'_>, plain: &Reading, needed: usize) -> Survivors {
        let state = known.state;
        let elapsed = self.held[0].arrived.saturating_sub(known.arrived);
        let matters = state.profile.is_rtp() || state.control.ip_id.is_sequential();
        let Some(steps) = self.clock.steps_in(elapsed).filter(|_| matters) else {
            return Survivors::None;
        };
        let sn = 1..=(*steps.end()).min(i16::MAX.into());
        self.search(known, sn, steps.clone(), |reading| {
            reading.passed >= needed
                && steps.contains(&reading.progress.steps)
                && !reading.is_same(plain)
        })
    }

    /// The readings that lead up to a full header which came right after the packets.
    pub(super) fn backward(&self, next: Known<'_>, window: u8) -> Survivors {
        let (first, last) = (&self.held[0], &self.held[self.held.len() - 1]);
        let step = last.distance_to(next.state.fields.sn);
        if next.state.profile == Profile::Uncompressed
            || !(1..=window).contains(&step)
            || self
                .clock
                .is_long(next.arrived.saturating_sub(last.arrived))
        {
            return Survivors::None;
        }
        let within = self
            .held
            .windows(2)
            .map(|pair| pair[0].distance_to(pair[1].sn.into()));
        let back: i32 = within.chain([step]).map(i32::from).sum();
        // Besides the sequence number's steps, the timestamp may have skipped a silence.
        let steps = self
            .clock
            .steps_in(next.arrived.saturating_sub(first.arrived));
        let most = steps.map_or(back + 16, |steps| back.max(*steps.end()));
        let last_sn = next.state.fields.sn.wrapping_sub(step.into());
        self.search(next, -back..=-back, -most..=-back, |reading| {
            reading.passed == self.held.len() && reading.last.sn == last_sn
        })
    }

    /// Tries each reading that puts the first packet so many sequence numbers and steps from the
    /// known header.
    fn search(
        &self,
        known: Known<'_>,
        sn: RangeInclusive<i32>,
        steps: RangeInclusive<i32>,
        survives: impl Fn(&Reading) -> bool,
    ) -> Survivors {
        let (base, mut probe) = (known.state, known.state.clone());
        let Ok(rebuilt) = read::compressed(&mut probe, &self.held[0].frame(), 0, &mut [0; MAX_LEN])
        else {
            return Survivors::None;
        };
        let plain_sn = Progress::between(&base.fields, &probe).sn;
        let wrap = 1 << rebuilt.sn_bits.min(16);
        let lowest = sn.start() + (plain_sn - sn.start()).rem_euclid(wrap);
        let sns = (lowest..=*sn.end()).step_by(wrap as usize);
        if sns.clone().count().saturating_mul(steps.clone().count()) > MAX_READINGS {
            return Survivors::Many;
        }
        let mut survivors = Survivors::None;
        for (sn, steps) in sns.flat_map(|sn| steps.clone().map(move |steps| (sn, steps))) {
            if steps.abs() < sn.abs() || (base.control.stride == 0 && steps != sn) {
                continue;
            }
            let mut reference = base.clone();
            reference.fields = base.control.advanced(&base.fields, sn - plain_sn);
            // Decoding adds the sequence number's own steps, unless there are timestamp bits.
            let strides = if rebuilt.has_timestamp {
                steps
            } else {
                steps - plain_sn
            };
            reference.fields.timestamp = base.control.advanced(&base.fields, strides).timestamp;
            let reading = self.follow(reference, known);
            survivors = match survivors {
                _ if !survives(&reading) => survivors,
                Survivors::One(other) if !other.is_same(&reading) => return Survivors::Many,
                _ => Survivors::One(reading),
            };
        }
        survivors
    }
}

/// What a matching CRC is worth, in bits.
fn evidence(state: &State, rebuilt: &Rebuilt<'_>, header: &[u8; MAX_LEN], is_first: bool) -> u32 {
    let crc = match rebuilt.width {
        Width::Seven => 7,
        Width::Three if is_first => 3,
        // A wrong header stays wrong in much the same bits, so further CRCs say less.
        Width::Three => 2,
    };
    // Only with RTP does the checksum cover the sequence number.
    let checksum = state.control.checksum_used
        && state.profile.is_rtp()
        && udp_checksum_is_correct(
            &state.stream.flow,
            &header[..rebuilt.parts.header_len],
            rebuilt.parts.payload,
        );
    crc + 16 * u32::from(checksum)
}
