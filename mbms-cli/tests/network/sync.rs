//! SYNC's settings and closing PDUs, on the real clock.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use mbms_api::{Backend, Closing, Flow};
use mbms_receiver::Timing;
use mbms_wire::sync::{Body, Pdu};
use mbms_wire::{Simd, gtpu};

use crate::support::{Bed, V4, voice};

on_every_backend!(
    type_3_lists_each_length_and_is_repeated,
    ten_thousand_idle_bearers_are_all_closed_in_order,
);

fn parse(bytes: &[u8]) -> Pdu<'_> {
    Pdu::parse(bytes, Simd::detect()).unwrap()
}

fn type_3_lists_each_length_and_is_repeated(backend: Backend) {
    let bed = Bed::new();
    let (plane, sink, mut flow) = (bed.start(backend), bed.sink(V4, 5000), V4.bearer(5000));
    let sync = flow.sync.as_mut().unwrap();
    (sync.closing, sync.closing_repeats) = (Closing::Type3, 2);
    plane.put(1, &flow);
    plane.wait_for_blockage(1, None);
    bed.sender(V4, 5000).send_all(&voice(V4, 60));

    let (mut open, mut listed) = (Vec::new(), 0);
    while listed < 60 {
        let bytes = sink.next().0;
        match parse(&bytes).body {
            Body::Data(payload) => open.push(payload.len() as u16),
            Body::Closing(_, lengths) => {
                assert_eq!(lengths.expect("type 3").iter().collect::<Vec<_>>(), open);
                sink.expect(&[bytes.clone(), bytes.clone()]);
                listed += std::mem::take(&mut open).len();
            }
        }
    }
}

fn ten_thousand_idle_bearers_are_all_closed_in_order(backend: Backend) {
    const BEARERS: u16 = 10_000;
    // Long enough for an unoptimised build on a busy machine.
    const SEQUENCE_MS: u32 = 2500;
    let bed = Bed::new();
    let (plane, sink) = (
        bed.launch(backend).set("workers", 2).start(),
        bed.sink(V4, gtpu::PORT),
    );
    let bearer = |id: u16| -> Flow {
        let mut flow = V4.bearer(10_000 + id);
        let sync = flow.sync.as_mut().unwrap();
        (sync.sequence_ms, sync.msp_ms) = (SEQUENCE_MS, SEQUENCE_MS);
        (flow.teid, flow.output) = (Some(id.into()), V4.output(gtpu::PORT));
        flow
    };
    // Resolves the next hop first, or the kernel's own queue for it would overflow.
    let warm_up = bed.sink(V4, 5000);
    plane.put(0, &V4.relay(5000));
    bed.sender(V4, 5000).send(b"hello");
    warm_up.next();
    plane.put_all((1..=BEARERS).map(|id| (id, bearer(id))));

    let (mut closed, mut complete) = (HashMap::new(), 0);
    while complete < BEARERS {
        let bytes = sink.next().0;
        let (teid, pdu) = gtpu::parse(&bytes).unwrap();
        let Pdu { position, body } = parse(pdu);
        assert!(matches!(body, Body::Closing(..)) && position.packet_number == 0);
        let stamps: &mut Vec<u32> = closed.entry(teid).or_default();
        if let Some(last) = stamps.last() {
            let expected = (last + SEQUENCE_MS / 10) % 60_000;
            assert_eq!(u32::from(position.timestamp), expected, "TEID {teid}");
        }
        stamps.push(position.timestamp.into());
        complete += u16::from(stamps.len() == 2);
    }
    assert_eq!(plane.status().counters.closing_lost, 0);
}

/// The stamp lies between what the clock before and after the packet's passage would give.
#[test]
fn stamps_follow_the_clock_its_offset_the_epoch_and_the_allowance() {
    let bed = bed!();
    let launch = bed.launch(Backend::AfXdp).set("clock.offset", "-19s");
    let (plane, sink, mut flow) = (launch.start(), bed.sink(V4, 5000), V4.bearer(5000));
    let sync = flow.sync.as_mut().unwrap();
    (sync.sequence_ms, sync.msp_ms, sync.period_ms) = (40, 160, 320_000);
    (sync.delay_ms, sync.epoch_ms) = (7010, 315_964_800_123);
    plane.put(1, &flow);

    let ideal = || {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
        now - 19_000 - 315_964_800_123 + 40 + 7010
    };
    let earliest = ideal() - 1;
    bed.sender(V4, 5000).send_all(&voice(V4, 1));
    let data_stamp = |bytes: Vec<u8>| {
        let pdu = parse(&bytes);
        matches!(pdu.body, Body::Data(_)).then_some(u64::from(pdu.position.timestamp) * 10)
    };
    let stamp = std::iter::repeat_with(|| sink.next().0)
        .find_map(data_stamp)
        .unwrap();
    let mut possible = (earliest..=ideal() + 1).map(|ms| ms.next_multiple_of(40) % 320_000);
    assert!(possible.any(|ms| ms == stamp), "{stamp} for {earliest}");
}

#[test]
fn stamps_wrap_with_the_period() {
    let bed = bed!();
    let (plane, mut sink, mut flow) = (
        bed.start(Backend::AfXdp),
        bed.sink(V4, 5000),
        V4.bearer(5000),
    );
    // The stamps reach the end of the period a second from now.
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    let sync = flow.sync.as_mut().unwrap();
    sync.epoch_ms = now + u64::from(sync.delay_ms) + 1000;
    sink.settings.timing = Timing::default().with_epoch_ms(sync.epoch_ms as i64);
    plane.put(1, &flow);
    let (sender, packets) = (bed.sender(V4, 5000), voice(V4, 75));
    for packet in &packets {
        sender.send(packet);
        std::thread::sleep(Duration::from_millis(20));
    }
    assert_eq!(sink.hear(75).packets, packets);
}
