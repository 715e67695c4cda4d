//! What follows from one sequence to the next: missing sequences, the totals, and muted MSPs.

use mbms_wire::sync::Totals;

use super::sequence::{Closing, Sequence};
use crate::timing::Micros;
use crate::{SyncCounters, Timing};

const PACKET_TOTAL_MODULUS: u32 = 1 << 24;
const OCTET_TOTAL_MODULUS: u64 = 1 << 40;

/// The period's totals as last known, and what has happened since.
#[derive(Debug, Default)]
struct Baseline {
    totals: Totals,
    /// Packets of unclosed sequences that have been counted as received or lost.
    accounted: u32,
    /// Whether a closing PDU is missing since, so that the totals may have moved unseen.
    has_gap: bool,
}

#[derive(Debug, Default)]
pub(super) struct History {
    last_stamp: Option<Micros>,
    baseline: Option<Baseline>,
    last_muted_msp: Option<Micros>,
}

impl History {
    pub(super) fn has_judged(&self, stamp: Micros) -> bool {
        Some(stamp) <= self.last_stamp
    }

    /// Judges the next sequence in the order of stamps. With `is_last`, the observation ended
    /// there, and perhaps before the sequence did.
    pub(super) fn judge(
        &mut self,
        stamp: Micros,
        sequence: &Sequence,
        is_last: bool,
        timing: &Timing,
        counters: &mut SyncCounters,
    ) {
        let findings = sequence.examine(self.last_stamp.is_none());
        counters.lost += findings.lost;
        counters.counter_errors += findings.counter_errors;
        counters.spare_extensions += findings.spare_extensions;
        self.step_to(stamp, timing, counters);

        match sequence.closing() {
            Some(closing) => self.check_totals(closing, counters),
            None if is_last => {}
            None => {
                counters.unclosed_sequences += 1;
                if let Some(baseline) = &mut self.baseline {
                    baseline.accounted = baseline.accounted.saturating_add(findings.packets);
                    baseline.has_gap = true;
                }
            }
        }
        let cut_off = is_last && sequence.closing().is_none();
        if findings.has_unknown_sizes || !(sequence.closed_on_time() || cut_off) {
            self.mute(stamp, stamp, timing, counters);
        } else {
            counters.muted_packets += findings.muted_packets;
        }
    }

    /// Accounts for the sequences that lie before `stamp` unseen, and for the period's wrap.
    fn step_to(&mut self, stamp: Micros, timing: &Timing, counters: &mut SyncCounters) {
        let last = self.last_stamp.replace(stamp);
        let expected = last.map_or(stamp, |last| last + timing.sequence);
        if stamp > expected {
            counters.unclosed_sequences += ((stamp - expected) / timing.sequence) as u64;
            self.mute(expected, stamp - timing.sequence, timing, counters);
            if let Some(baseline) = &mut self.baseline {
                baseline.has_gap = true;
            }
        }
        let period_start = stamp - stamp.rem_euclid(timing.period);
        if expected <= period_start {
            self.baseline = Some(Baseline {
                has_gap: stamp > period_start,
                ..Baseline::default()
            });
        }
    }

    /// The totals include the sequence that they close. Across a gap they tell what was lost.
    fn check_totals(&mut self, closing: &Closing, counters: &mut SyncCounters) {
        let known = Baseline {
            totals: closing.totals,
            ..Baseline::default()
        };
        let Some(before) = self.baseline.replace(known) else {
            return;
        };
        let unseen_packets = (closing.totals.packets.wrapping_sub(before.totals.packets))
            .wrapping_sub(before.accounted)
            .wrapping_sub(closing.packets.into())
            % PACKET_TOTAL_MODULUS;
        let unseen_octets = (closing.totals.octets.wrapping_sub(before.totals.octets))
            .wrapping_sub(closing.octets.into())
            % OCTET_TOTAL_MODULUS;
        let moved_forward =
            unseen_packets < PACKET_TOTAL_MODULUS / 2 && unseen_octets < OCTET_TOTAL_MODULUS / 2;
        if before.has_gap && moved_forward {
            counters.lost += u64::from(unseen_packets);
        } else if (unseen_packets, unseen_octets) != (0, 0) {
            counters.counter_errors += 1;
        }
    }

    /// Counts the MSPs of the sequences from `first` to `last`, each only once.
    fn mute(&mut self, first: Micros, last: Micros, timing: &Timing, counters: &mut SyncCounters) {
        let [first, last] = [first, last].map(|stamp| timing.deadline(stamp) / timing.msp);
        let first = (self.last_muted_msp).map_or(first, |muted| first.max(muted + 1));
        counters.muted_msps += (last + 1 - first).max(0) as u64;
        self.last_muted_msp = Some(last);
    }
}
