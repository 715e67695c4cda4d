//! Streams built from the rules of TS 25.446, then damaged in one way each.

use std::time::Duration;

use mbms_wire::Simd;
use mbms_wire::sync::{Position, Totals};

use super::*;

const LENGTH: Micros = 80 * MILLISECOND;
/// A period of ten sequences, so that most streams wrap.
const PERIOD: Micros = 10 * LENGTH;
const SIMD: Simd = Simd::PORTABLE;

#[derive(Clone)]
struct Sent {
    at: Micros,
    sequence: usize,
    position: Position,
    /// Empty in a closing PDU.
    payload: Vec<u8>,
    totals: Totals,
    lengths: Option<Vec<u16>>,
}

impl Sent {
    fn bytes(&self) -> Vec<u8> {
        if !self.payload.is_empty() {
            let header = self.position.data_header(&self.payload, SIMD);
            return [&header[..], &self.payload].concat();
        }
        let Some(lengths) = &self.lengths else {
            return self.position.type0(self.totals).into();
        };
        let mut pdu = vec![0; 100];
        let len = (self.position).write_type3(self.totals, lengths, &mut pdu, SIMD);
        pdu[..len].into()
    }
}

/// Sequences with so many packets each, from the start of a period. Each is sent one MSP early.
fn stream(packets: &[u16], type3: bool) -> Vec<Sent> {
    stream_in_period(packets, type3, PERIOD)
}

fn stream_in_period(packets: &[u16], type3: bool, period: Micros) -> Vec<Sent> {
    let (mut sent, mut totals) = (Vec::new(), Totals::default());
    for (sequence, &count) in packets.iter().enumerate() {
        let stamp = period + sequence as Micros * LENGTH;
        if stamp % period == 0 {
            totals = Totals::default();
        }
        let lengths: Vec<u16> = (0..count).map(|number| 30 + 7 * number).collect();
        let mut elapsed_octets = 0;
        for packet_number in 0..=count {
            let len = lengths.get(usize::from(packet_number)).map_or(0, |&it| it);
            totals.packets += u32::from(len > 0);
            totals.octets += u64::from(len);
            sent.push(Sent {
                at: stamp - 2 * LENGTH + Micros::from(packet_number) * MILLISECOND,
                sequence,
                position: Position {
                    timestamp: (stamp % period / (10 * MILLISECOND)) as u16,
                    packet_number,
                    elapsed_octets,
                },
                payload: vec![sent.len() as u8; len.into()],
                totals,
                lengths: type3.then(|| lengths.clone()),
            });
            elapsed_octets += u32::from(len);
        }
    }
    sent
}

fn timing(msp: Micros, period: Micros) -> Timing {
    let [sequence, msp, period] = [LENGTH, msp, period].map(|it| Duration::from_micros(it as u64));
    Timing::new(sequence, msp, period).unwrap()
}

/// The counters, and the first octet of each payload delivered.
fn run(
    timing: Timing,
    pdus: impl IntoIterator<Item = (Micros, Vec<u8>)>,
) -> (SyncCounters, Vec<u8>) {
    let (mut checker, mut delivered) = (Checker::new(timing), Vec::new());
    let deliver = &mut |(), payload: &[u8]| delivered.push(payload[0]);
    for (at, bytes) in pdus {
        checker.advance(at, deliver);
        checker.receive(Pdu::parse(&bytes, SIMD), at, (), deliver);
    }
    checker.finish(deliver);
    (checker.counters, delivered)
}

fn wire(sent: &[Sent]) -> Vec<(Micros, Vec<u8>)> {
    sent.iter().map(|pdu| (pdu.at, pdu.bytes())).collect()
}

fn check(sent: &[Sent]) -> (SyncCounters, Vec<u8>) {
    run(timing(LENGTH, PERIOD), wire(sent))
}

/// The counters of faults that are not zero, as text.
fn faults(c: &SyncCounters) -> String {
    let all = [
        ("lost", c.lost),
        ("unclosed", c.unclosed_sequences),
        ("late", c.late),
        ("misordered", c.misordered),
        ("duplicates", c.duplicates),
        ("header_crc", c.header_crc_errors),
        ("payload_crc", c.payload_crc_errors),
        ("counter", c.counter_errors),
        ("timestamp", c.timestamp_errors),
        ("jumps", c.timestamp_jumps),
        ("malformed", c.malformed),
        ("muted_packets", c.muted_packets),
        ("muted_msps", c.muted_msps),
    ];
    let found = all.iter().filter(|(_, count)| *count > 0);
    let found: Vec<_> = found
        .map(|(name, count)| format!("{name} {count}"))
        .collect();
    found.join(", ")
}

fn payloads(sent: &[Sent]) -> Vec<u8> {
    let first = sent.iter().filter_map(|pdu| pdu.payload.first());
    first.copied().collect()
}

/// In `stream(&[4; 3], _)` the middle sequence's data are 5 to 8, and 9 closes it.
fn after(type3: bool, damage: impl FnOnce(&mut Vec<Sent>)) -> String {
    let mut sent = stream(&[4; 3], type3);
    damage(&mut sent);
    faults(&check(&sent).0)
}

#[test]
fn a_right_stream_has_no_fault_across_empty_sequences_and_the_wrap() {
    for type3 in [false, true] {
        let sent = stream(&[3, 0, 0, 1].repeat(20), type3);
        let (counters, delivered) = check(&sent);
        assert_eq!(faults(&counters), "");
        assert_eq!((counters.data_pdus, counters.closing_pdus), (80, 80));
        assert_eq!(counters.least_margin_ms, Some(157));
        assert_eq!(delivered, payloads(&sent));
    }
}

#[test]
fn listening_may_begin_and_end_anywhere() {
    let sent = stream(&[4; 4], false);
    for (start, end) in (0..10).flat_map(|start| (10..20).map(move |end| (start, end))) {
        let (counters, delivered) = check(&sent[start..end]);
        assert_eq!(faults(&counters), "", "{start}..{end}");
        assert_eq!(delivered, payloads(&sent[start..end]));
    }
}

#[test]
fn one_lost_packet_is_muted_alone_and_two_in_a_row_need_the_length_list() {
    for lost in 5..=8 {
        let found = after(false, |sent| _ = sent.remove(lost));
        assert_eq!(found, "lost 1, muted_packets 1");
    }
    let two_in_a_row = |sent: &mut Vec<Sent>| _ = sent.drain(6..8);
    assert_eq!(after(false, two_in_a_row), "lost 2, muted_msps 1");
    assert_eq!(after(true, two_in_a_row), "lost 2, muted_packets 2");
}

#[test]
fn the_totals_tell_what_was_lost_with_a_closing_pdu() {
    let without = |range: std::ops::Range<usize>| after(false, |sent| _ = sent.drain(range));
    assert_eq!(without(9..10), "unclosed 1, muted_msps 1");
    assert_eq!(without(7..10), "lost 2, unclosed 1, muted_msps 1");
    assert_eq!(without(5..10), "lost 4, unclosed 1, muted_msps 1");
}

#[test]
fn sequences_that_share_an_msp_mute_it_once_and_loss_is_counted_after_a_wrap() {
    let mut sent = stream(&[2; 14], false);
    sent.retain(|pdu| ![1, 2, 3, 10, 11].contains(&pdu.sequence));
    let (counters, delivered) = run(timing(2 * LENGTH, PERIOD), wire(&sent));
    assert_eq!(faults(&counters), "lost 10, unclosed 5, muted_msps 4");
    assert_eq!(delivered, payloads(&sent));
}

#[test]
fn misordered_pdus_are_delivered_in_order_and_mute_nothing() {
    let right = stream(&[4; 3], false);
    for first in 5..13 {
        let mut sent = right.clone();
        sent.swap(first, first + 1);
        (sent[first].at, sent[first + 1].at) = (right[first + 1].at, right[first + 1].at);
        let (counters, delivered) = check(&sent);
        assert_eq!(faults(&counters), "misordered 1");
        assert_eq!(delivered, payloads(&right));
    }
}

#[test]
fn a_pdu_is_late_once_its_msp_has_begun() {
    let mut sent = stream(&[4; 2], false);
    sent[9].at = PERIOD + LENGTH;
    assert_eq!(faults(&check(&sent).0), "");
    sent[9].at += 1;
    assert_eq!(faults(&check(&sent).0), "late 1, muted_msps 1");
    assert_eq!(faults(&run(timing(2 * LENGTH, PERIOD), wire(&sent)).0), "");

    let mut sent = stream(&[4; 2], false);
    let mut straggler = sent.remove(6);
    straggler.at = PERIOD + 2 * LENGTH;
    let in_time = payloads(&sent);
    sent.push(straggler);
    let (counters, delivered) = check(&sent);
    assert_eq!(faults(&counters), "late 1, misordered 1, muted_packets 1");
    assert_eq!(delivered, in_time);
}

#[test]
fn closing_pdus_may_repeat_but_data_may_not() {
    let mut sent = stream(&[4; 3], true);
    let right = payloads(&sent);
    sent.insert(11, sent[9].clone());
    sent.insert(10, sent[9].clone());
    sent[10].lengths = None;
    sent.insert(6, sent[5].clone());
    let (counters, delivered) = check(&sent);
    assert_eq!(faults(&counters), "duplicates 1");
    assert_eq!((counters.closing_repeats, delivered), (2, right));
}

#[test]
fn every_counter_is_checked() {
    type Damage = fn(&mut Vec<Sent>);
    let cases: [(Damage, u64); 7] = [
        (|sent| sent[5].position.elapsed_octets = 9, 2),
        (|sent| sent[7].position.elapsed_octets += 1, 1),
        (|sent| sent[14].position.elapsed_octets += 20, 3),
        (|sent| sent[14].totals.packets += 1, 1),
        (|sent| sent[14].totals.octets -= 1, 1),
        (|sent| sent[9].lengths.as_mut().unwrap().reverse(), 1),
        (
            |sent| {
                sent.push(Sent {
                    totals: Totals::default(),
                    ..sent[14].clone()
                })
            },
            1,
        ),
    ];
    for (damage, errors) in cases {
        assert_eq!(after(true, damage), format!("counter {errors}"));
    }
    let mut never_reset = stream(&[1; 11], false);
    never_reset[21].totals.packets = 11;
    assert_eq!(faults(&check(&never_reset).0), "counter 1");
}

#[test]
fn spare_extensions_and_lengths_that_include_the_header_are_tolerated() {
    let mut sent = stream(&[4; 3], true);
    sent[6].payload.extend([0; 4]);
    (sent[14].lengths.iter_mut().flatten()).for_each(|length| *length += 11);
    let (counters, _) = check(&sent);
    assert_eq!(
        (faults(&counters).as_str(), counters.spare_extensions),
        ("", 1)
    );
    assert_eq!(
        after(false, |sent| sent[6].payload.extend([0; 5])),
        "counter 1"
    );
}

#[test]
fn a_damaged_pdu_is_named_and_then_missed() {
    for (octet, flip, name) in [
        (4, 1, "header_crc"),
        (20, 1, "payload_crc"),
        (0, 0x30, "malformed"),
    ] {
        let mut pdus = wire(&stream(&[4; 3], false));
        pdus[6].1[octet] ^= flip;
        let (counters, _) = run(timing(LENGTH, PERIOD), pdus);
        assert_eq!(
            faults(&counters),
            format!("lost 1, {name} 1, muted_packets 1")
        );
    }
}

#[test]
fn a_wild_timestamp_costs_one_packet_but_a_lasting_jump_is_followed() {
    let long = 600 * SECOND;
    for wild in [9, 8000, 60_000] {
        let mut sent = stream_in_period(&[4; 3], false, long);
        sent[6].position.timestamp = wild;
        let (counters, delivered) = run(timing(LENGTH, long), wire(&sent));
        assert_eq!(faults(&counters), "lost 1, timestamp 1, muted_packets 1");
        assert_eq!(delivered.len(), 11);
    }
    for jump in [8000, 52_000] {
        let mut sent = stream_in_period(&[1; 100], false, long);
        (sent[100..].iter_mut()).for_each(|pdu| pdu.position.timestamp += jump);
        let (counters, delivered) = run(timing(LENGTH, long), wire(&sent));
        assert_eq!((counters.timestamp_jumps, delivered.len()), (1, 96));
    }
}

#[test]
fn random_loss_is_counted_exactly_and_random_fields_never_panic() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let packets: Vec<_> = (0..60).map(|_| random.u16(0..5)).collect();
        let mut sent = stream_in_period(&packets, random.bool(), 600 * SECOND);
        let all = payloads(&sent).len();
        sent.retain(|pdu| [0, 59].contains(&pdu.sequence) || random.u8(..) > 60);
        let (counters, delivered) = run(timing(LENGTH, 600 * SECOND), wire(&sent));
        assert_eq!(delivered, payloads(&sent));
        assert_eq!(counters.lost as usize, all - delivered.len());
        assert_eq!(counters.counter_errors, 0);

        for pdu in &mut sent {
            match random.u8(..12) {
                0 => pdu.position.timestamp = 8 * random.u16(..200),
                1 => pdu.position.packet_number = random.choice([0, 3, u16::MAX]).unwrap(),
                2 => pdu.position.elapsed_octets = random.u32(..),
                3 => pdu.totals.packets = random.u32(..),
                4 => pdu.at = random.i64(0..1200 * SECOND),
                _ => {}
            }
        }
        let (counters, delivered) = run(timing(LENGTH, 600 * SECOND), wire(&sent));
        assert!(delivered.len() as u64 <= counters.data_pdus);
    }
}
