//! Puts payloads back into the order in which they were sent.

use std::collections::BTreeMap;

use crate::timing::Micros;

/// The most PDUs that wait behind a gap.
const MAX_WAITING: usize = 4096;

/// A PDU's place in its bearer's stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) stamp: Micros,
    number: u32,
    is_closing: bool,
}

impl Place {
    pub(super) fn data(stamp: Micros, number: u16) -> Self {
        Self {
            stamp,
            number: number.into(),
            is_closing: false,
        }
    }

    pub(super) fn closing(stamp: Micros, packets: u16) -> Self {
        Self {
            is_closing: true,
            ..Self::data(stamp, packets)
        }
    }

    /// Whether nothing can have been sent between `earlier` and this.
    fn follows(self, earlier: Self, sequence_length: Micros) -> bool {
        let next = match earlier.is_closing {
            true => (earlier.stamp + sequence_length, 0),
            false => (earlier.stamp, earlier.number + 1),
        };
        (self.stamp, self.number) <= next
    }
}

#[derive(Debug)]
struct Waiting<T> {
    payload: Option<Vec<u8>>,
    tag: T,
    until: Micros,
}

#[derive(Debug)]
pub(super) struct Order<T> {
    sequence_length: Micros,
    released: Option<Place>,
    waiting: BTreeMap<Place, Waiting<T>>,
}

impl<T> Order<T> {
    pub(super) fn new(sequence_length: Micros) -> Self {
        Self {
            sequence_length,
            released: None,
            waiting: BTreeMap::new(),
        }
    }

    fn is_next(&self, place: Place) -> bool {
        (self.released).is_none_or(|released| place.follows(released, self.sequence_length))
    }

    /// Delivers a PDU's payload if it is next, or keeps it `until` at most. One whose successors
    /// have already gone on is dropped: a decompressor must not get it out of order.
    pub(super) fn add(
        &mut self,
        place: Place,
        payload: Option<&[u8]>,
        tag: T,
        until: Micros,
        deliver: &mut impl FnMut(T, &[u8]),
    ) {
        if Some(place) <= self.released {
            return;
        }
        if self.is_next(place) {
            self.released = Some(place);
            if let Some(payload) = payload {
                deliver(tag, payload);
            }
        } else {
            let payload = payload.map(<[u8]>::to_vec);
            let waiting = Waiting {
                payload,
                tag,
                until,
            };
            self.waiting.insert(place, waiting);
        }
    }

    /// Delivers what has become next, or has waited long enough at `now`.
    pub(super) fn release(&mut self, now: Micros, deliver: &mut impl FnMut(T, &[u8])) {
        while let Some((&place, first)) = self.waiting.first_key_value()
            && (self.is_next(place) || first.until <= now || self.waiting.len() > MAX_WAITING)
            && let Some(first) = self.waiting.remove(&place)
        {
            self.released = self.released.max(Some(place));
            if let Some(payload) = first.payload {
                deliver(first.tag, &payload);
            }
        }
    }
}
