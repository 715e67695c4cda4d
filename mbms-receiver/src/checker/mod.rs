//! Checks one bearer's SYNC as an eNB would (TS 25.446; TS 36.300 15.3.3 and 15.3.7).
//!
//! A sequence is judged only some time after its MSP, so that a late PDU is not called lost.
//! Payloads do not wait for that: they are passed on as soon as they are in order.

mod history;
mod order;
mod sequence;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use mbms_wire::sync::{self, Body, Pdu};

use crate::timing::{MILLISECOND, Micros, SECOND};
use crate::{SyncCounters, Timing};
use history::History;
use order::{Order, Place};
use sequence::{Novelty, Sequence};

/// How long after its MSP, or its last PDU, a sequence is judged.
const LINGER: Micros = 2 * SECOND;
/// Bounds the memory where arrival times do not advance.
const MAX_OPEN_SEQUENCES: usize = 2048;
/// A stamp this far ahead of the others is taken for damage that the 6-bit CRC let through.
const FARTHEST_LEAP: Micros = 5 * SECOND;
/// So many PDUs in a row with stamps out of reach show that the sender's time has moved.
const STRAYS_TO_RESTART: u8 = 8;
/// The least wait for a gap to fill, for when the sender's clock is behind ours.
const LEAST_WAIT: Micros = 50 * MILLISECOND;

/// One bearer's checker. `T` is a tag that stays with each payload.
#[derive(Debug)]
pub(crate) struct Checker<T> {
    timing: Timing,
    counters: SyncCounters,
    /// The sequences not yet judged, by stamp.
    open: BTreeMap<Micros, Sequence>,
    history: History,
    order: Order<T>,
    /// The latest place that a PDU has had.
    front: Option<Place>,
    /// How far ahead of its arrival the front's stamp was.
    lead: Micros,
    strays: u8,
}

impl<T> Checker<T> {
    pub(crate) fn new(timing: Timing) -> Self {
        Self {
            timing,
            counters: SyncCounters::default(),
            open: BTreeMap::new(),
            history: History::default(),
            order: Order::new(timing.sequence),
            front: None,
            lead: 0,
            strays: 0,
        }
    }

    pub(crate) fn counters(&self) -> &SyncCounters {
        &self.counters
    }

    /// Takes what a datagram parsed to. Payloads go to `deliver` in the order they were sent in.
    pub(crate) fn receive(
        &mut self,
        parsed: Result<Pdu<'_>, sync::Error>,
        now: Micros,
        tag: T,
        deliver: &mut impl FnMut(T, &[u8]),
    ) {
        match parsed {
            Ok(pdu) => self.receive_intact(pdu, now, tag, deliver),
            Err(sync::Error::HeaderCrc) => self.counters.header_crc_errors += 1,
            Err(sync::Error::PayloadCrc(_)) => self.counters.payload_crc_errors += 1,
            Err(_) => self.counters.malformed += 1,
        }
        self.advance(now, deliver);
    }

    fn receive_intact(
        &mut self,
        pdu: Pdu<'_>,
        now: Micros,
        tag: T,
        deliver: &mut impl FnMut(T, &[u8]),
    ) {
        let Some(stamp) = self.timing.unwrap(pdu.position.timestamp, now + self.lead) else {
            self.counters.timestamp_errors += 1;
            return;
        };
        if !self.admit(stamp, now, deliver) {
            return;
        }

        let deadline = self.timing.deadline(stamp);
        let sequence = self.open.entry(stamp).or_default();
        sequence.due = now.max(deadline) + LINGER;
        let (place, payload) = match pdu.body {
            Body::Data(payload) => (
                Place::data(stamp, pdu.position.packet_number),
                Some(payload),
            ),
            Body::Closing(..) => (Place::closing(stamp, pdu.position.packet_number), None),
        };
        let counters = &mut self.counters;
        match (sequence.add(&pdu, now <= deadline), payload) {
            (Novelty::New, Some(payload)) => {
                counters.data_pdus += 1;
                counters.data_octets += payload.len() as u64;
            }
            (Novelty::New, None) => counters.closing_pdus += 1,
            (Novelty::Copy, Some(_)) => return counters.duplicates += 1,
            (Novelty::Copy, None) => return counters.closing_repeats += 1,
            (Novelty::Contradiction, _) => return counters.counter_errors += 1,
        }

        let margin = (deadline - now).div_euclid(MILLISECOND);
        counters.least_margin_ms = Some(counters.least_margin_ms.unwrap_or(margin).min(margin));
        counters.late += u64::from(now > deadline);
        if Some(place) < self.front {
            counters.misordered += 1;
        } else {
            self.front = Some(place);
            self.lead = stamp - now;
        }
        let wait_until = deadline.clamp(now + LEAST_WAIT, now + SECOND + self.timing.msp);
        self.order.add(place, payload, tag, wait_until, deliver);
    }

    /// Whether a PDU's stamp is within reach. One that is not is counted.
    fn admit(&mut self, stamp: Micros, now: Micros, deliver: &mut impl FnMut(T, &[u8])) -> bool {
        let expected = self.front.map(|front| front.stamp.max(now + self.lead));
        let farthest = FARTHEST_LEAP + 2 * self.timing.sequence;
        let too_early = expected.is_some_and(|expected| stamp > expected + farthest);
        if too_early || self.history.has_judged(stamp) {
            self.strays += 1;
            if self.strays < STRAYS_TO_RESTART {
                match too_early {
                    true => self.counters.timestamp_errors += 1,
                    false => self.counters.late += 1,
                }
                return false;
            }
            self.counters.timestamp_jumps += 1;
            self.finish(deliver);
        }
        self.strays = 0;
        true
    }

    /// Lets time pass: gives up on gaps, and judges the sequences that are due.
    pub(crate) fn advance(&mut self, now: Micros, deliver: &mut impl FnMut(T, &[u8])) {
        self.order.release(now, deliver);
        // The newest sequence stays open: only a later one shows that its end is missing.
        while let (open @ 2.., Some(oldest)) = (self.open.len(), self.open.first_entry())
            && (oldest.get().due <= now || open > MAX_OPEN_SEQUENCES)
        {
            let (stamp, sequence) = oldest.remove_entry();
            (self.history).judge(stamp, &sequence, false, &self.timing, &mut self.counters);
        }
    }

    /// Ends the observation: delivers and judges all that is left.
    pub(crate) fn finish(&mut self, deliver: &mut impl FnMut(T, &[u8])) {
        self.order.release(Micros::MAX, deliver);
        while let Some((stamp, sequence)) = self.open.pop_first() {
            let is_last = self.open.is_empty();
            (self.history).judge(stamp, &sequence, is_last, &self.timing, &mut self.counters);
        }
        *self = Self {
            counters: std::mem::take(&mut self.counters),
            ..Self::new(self.timing)
        };
    }
}
