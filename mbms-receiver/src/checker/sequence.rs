//! One synchronisation sequence: what arrived of it, and what follows from that.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use mbms_wire::sync::{Body, DATA_HEADER_LEN, Pdu, Totals};

use crate::timing::Micros;

/// A type 1 PDU may end in this many octets that no counter includes.
const MAX_SPARE_EXTENSION: u32 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Data {
    elapsed: u32,
    len: u32,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Closing {
    pub(super) packets: u16,
    pub(super) octets: u32,
    pub(super) totals: Totals,
    lengths: Option<Vec<u16>>,
}

#[derive(Debug)]
struct Timed<T> {
    pdu: T,
    on_time: bool,
}

/// How a PDU relates to one that came before in the same place.
pub(super) enum Novelty {
    New,
    Copy,
    Contradiction,
}

impl Novelty {
    fn of_second<T: PartialEq>(first: &T, second: &T) -> Self {
        match first == second {
            true => Self::Copy,
            false => Self::Contradiction,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Sequence {
    /// When it is to be judged.
    pub(super) due: Micros,
    data: BTreeMap<u16, Timed<Data>>,
    closing: Option<Timed<Closing>>,
}

/// What a sequence shows by itself.
#[derive(Debug, Default)]
pub(super) struct Findings {
    /// Data PDUs known to have been sent.
    pub(super) packets: u32,
    pub(super) lost: u64,
    pub(super) counter_errors: u64,
    pub(super) spare_extensions: u64,
    pub(super) muted_packets: u64,
    /// Whether an eNB would lose its place among the packets.
    pub(super) has_unknown_sizes: bool,
}

impl Sequence {
    pub(super) fn add(&mut self, pdu: &Pdu<'_>, on_time: bool) -> Novelty {
        let (number, elapsed) = (pdu.position.packet_number, pdu.position.elapsed_octets);
        match pdu.body {
            Body::Data(payload) => {
                let len = payload.len() as u32;
                let pdu = Data { elapsed, len };
                match self.data.entry(number) {
                    Entry::Occupied(first) => return Novelty::of_second(&first.get().pdu, &pdu),
                    Entry::Vacant(place) => _ = place.insert(Timed { pdu, on_time }),
                }
            }
            Body::Closing(totals, lengths) => {
                let pdu = Closing {
                    packets: number,
                    octets: elapsed,
                    totals,
                    lengths: lengths.map(|list| list.iter().collect()),
                };
                match &mut self.closing {
                    Some(first) => return first.pdu.absorb(pdu),
                    None => self.closing = Some(Timed { pdu, on_time }),
                }
            }
        }
        Novelty::New
    }

    pub(super) fn closing(&self) -> Option<&Closing> {
        self.closing.as_ref().map(|closing| &closing.pdu)
    }

    pub(super) fn closed_on_time(&self) -> bool {
        self.closing.as_ref().is_some_and(|closing| closing.on_time)
    }

    /// With `joined_within`, what precedes the first PDU was sent before we listened.
    pub(super) fn examine(&self, joined_within: bool) -> Findings {
        let after_last = (self.data.keys().next_back()).map_or(0, |&last| u32::from(last) + 1);
        let packets = (self.closing()).map_or(after_last, |closing| closing.packets.into());
        let within = || {
            let numbered = (self.data.iter()).map(|(&number, data)| (u32::from(number), data));
            numbered.take_while(move |&(number, _)| number < packets)
        };
        let first = match joined_within {
            true => within().next().map_or(packets, |(number, _)| number),
            false => 0,
        };
        let present = within().count() as u64;
        let mut findings = Findings {
            packets,
            lost: u64::from(packets - first) - present,
            counter_errors: self.data.len() as u64 - present,
            ..Findings::default()
        };

        let marks = within().map(|(number, data)| (number, data.pdu));
        let end = self.closing().map(|closing| {
            let elapsed = closing.octets;
            (packets, Data { elapsed, len: 0 })
        });
        findings.check_octets(marks.chain(end));
        if self.closing().is_some_and(|it| !it.lists(&self.data)) {
            findings.counter_errors += 1;
        }

        let has_list = self.closed_on_time() && self.closing().is_some_and(Closing::is_type3);
        let usable = within().filter(|(_, data)| data.on_time);
        let mut expected = first;
        for number in usable.map(|(number, _)| number).chain([packets]) {
            match number - expected {
                // One packet's size follows from the octet counters on either side.
                missing if missing <= 1 || has_list => findings.muted_packets += u64::from(missing),
                _ => findings.has_unknown_sizes = true,
            }
            expected = number + 1;
        }
        findings
    }
}

impl Findings {
    /// Each octet counter must be the one before it plus that PDU's payload, and at least one
    /// octet for every packet missing in between.
    fn check_octets(&mut self, marks: impl Iterator<Item = (u32, Data)>) {
        let (mut next_number, mut before) = (0, Data { elapsed: 0, len: 0 });
        for (number, data) in marks {
            let step = i64::from(data.elapsed) - i64::from(before.elapsed);
            let spare = i64::from(before.len) - step;
            let missing = i64::from(number - next_number);
            if missing == 0 && spare == 0 {
                // As it should be.
            } else if step < 1 || spare + missing > MAX_SPARE_EXTENSION.into() {
                self.counter_errors += 1;
            } else if missing == 0 {
                match spare > 0 {
                    true => self.spare_extensions += 1,
                    false => self.counter_errors += 1,
                }
            }
            (next_number, before) = (number + 1, data);
        }
    }
}

impl Closing {
    fn is_type3(&self) -> bool {
        self.lengths.is_some()
    }

    /// Takes a further closing PDU. A type 0 and a type 3 may close one sequence together.
    fn absorb(&mut self, other: Self) -> Novelty {
        let counters = |it: &Self| (it.packets, it.octets, it.totals);
        if counters(self) != counters(&other) {
            return Novelty::Contradiction;
        }
        match (&self.lengths, other.lengths) {
            (Some(first), Some(second)) => return Novelty::of_second(first, &second),
            (None, lengths) => self.lengths = lengths,
            (Some(_), None) => {}
        }
        Novelty::Copy
    }

    /// Whether the length list, if any, agrees with the octet counter and the PDUs that arrived.
    /// TS 25.446 does not say whether an entry includes the SYNC header, so both readings pass.
    fn lists(&self, data: &BTreeMap<u16, Timed<Data>>) -> bool {
        let Some(lengths) = &self.lengths else {
            return true;
        };
        let sum: u32 = lengths.iter().copied().map(u32::from).sum();
        [0, DATA_HEADER_LEN as u32].into_iter().any(|header| {
            let fits = |(&number, data): (&u16, &Timed<Data>)| {
                lengths.get(usize::from(number)).is_none_or(|&listed| {
                    let spare = (data.pdu.len + header).checked_sub(listed.into());
                    spare.is_some_and(|spare| spare <= MAX_SPARE_EXTENSION)
                })
            };
            sum.checked_sub(header * u32::from(self.packets)) == Some(self.octets)
                && data.iter().all(fits)
        })
    }
}
