use mbms_api::{Closing, RohcProfile};
use mbms_rohc::Version;
use mbms_wire::sync::{Body, Pdu};
use mbms_wire::{Simd, gtpu};

use crate::harness::*;

#[test]
fn voice_comes_out_whole_and_small_with_every_profile() {
    for (profile, version, steady_len) in [
        (RohcProfile::Rtp, Version::V1, 57 + 1),
        (RohcProfile::RtpV2, Version::V2, 57 + 1),
        (RohcProfile::Udp, Version::V1, 57 + 12 + 1),
        (RohcProfile::UdpV2, Version::V2, 57 + 12 + 1),
    ] {
        let (mut rig, flow) = (rig(), compressing(0, profile, &[5004]));
        rig.put(0, &flow, at(0)).unwrap();
        let (packets, stream) = play(&mut rig, &flow, 20, |_, _, _| {});
        assert_eq!(stream.decompressed(version, 15, 0), packets);
        let steady = stream
            .payloads
            .iter()
            .filter(|(_, payload)| payload.len() == steady_len)
            .count();
        assert!(
            steady * 10 > packets.len() * 7,
            "{profile:?}: {steady} of {}",
            packets.len()
        );

        let counters = rig.counters();
        let octets_out = stream
            .payloads
            .iter()
            .map(|(_, payload)| payload.len() as u64)
            .sum();
        assert_eq!(
            (counters.received, counters.sent),
            (packets.len() as u64, packets.len() as u64)
        );
        assert_eq!(
            (counters.octets_in, counters.octets_out),
            (packets.concat().len() as u64, octets_out)
        );
        assert_eq!(
            (counters.closing_sent, rig.frames_in_use()),
            (stream.closed.len() as u64, 0)
        );
    }
}

#[test]
fn with_a_period_of_one_msp_a_listener_can_start_at_any_msp() {
    let (mut rig, mut flow) = (rig(), compressing(0, RohcProfile::RtpV2, &[5004]));
    flow.sync.as_mut().unwrap().msp_ms = 320;
    flow.rohc.as_mut().unwrap().rules[0].full_header_period_ms = 320;
    rig.put(0, &flow, at(0)).unwrap();
    let (packets, stream) = play(&mut rig, &flow, 6, |_, _, _| {});
    let msp = |index: usize| stream.payloads[index].0 / 32;
    let starts: Vec<_> = (1..packets.len())
        .filter(|&index| msp(index) != msp(index - 1))
        .collect();
    assert!(starts.len() > 8);
    for first in starts {
        assert_eq!(
            stream.decompressed(Version::V2, 15, first),
            packets[first..]
        );
    }
}

#[test]
fn every_sequence_of_many_idle_bearers_is_closed_as_it_ends() {
    let mut rig = rig();
    (0..1000).for_each(|slot| rig.put(slot, &bearer(slot), at(0)).unwrap());
    let mut streams: Vec<_> = (0..1000).map(|_| Stream::default()).collect();
    for millis in 0..400 {
        rig.run(at(millis));
        let sent = sent(&mut rig);
        // The clock of `at` is 1.234567 ms past a whole second, and 1000 ms is 40 past a boundary.
        assert_eq!(
            sent.len(),
            if millis % 80 == 39 { 1000 } else { 0 },
            "at {millis} ms"
        );
        sent.iter()
            .for_each(|(&slot, pdus)| streams[slot as usize].take(pdus));
    }
    assert!(streams.iter().all(|stream| stream.closed.len() == 5));
}

#[test]
fn m1_carries_type_3_with_repeats_in_gtp_u() {
    let (mut rig, mut flow) = (rig(), bearer(0));
    let sync = flow.sync.as_mut().unwrap();
    (sync.closing, sync.closing_repeats, flow.teid) = (Closing::Type3, 2, Some(0xfeed));
    rig.put(0, &flow, at(0)).unwrap();
    [73, 73, 30]
        .into_iter()
        .for_each(|len| offer(&mut rig, &flow, &vec![1; len], at(1)));
    rig.run(at(80));

    let datagrams = &sent(&mut rig)[&0];
    let pdus: Vec<_> = datagrams
        .iter()
        .map(|datagram| gtpu::parse(datagram).unwrap())
        .collect();
    assert!(pdus.len() == 6 && pdus.iter().all(|&(teid, _)| teid == 0xfeed));
    assert!(pdus[3] == pdus[4] && pdus[4] == pdus[5]);
    let Body::Closing(totals, Some(lengths)) = Pdu::parse(pdus[3].1, Simd::PORTABLE).unwrap().body
    else {
        panic!("no type 3");
    };
    assert_eq!((totals.packets, totals.octets), (3, 176));
    assert_eq!(lengths.iter().collect::<Vec<_>>(), [73, 73, 30]);
}

#[test]
fn flows_on_one_group_and_port_are_told_apart_by_source_port() {
    let mut rig = rig();
    let group = "232.1.1.1:927".parse().unwrap();
    for slot in 0..2000 {
        let mut flow = bearer(slot);
        (flow.input.address, flow.input.source_port) = (group, Some(1 + slot as u16 * 31));
        (flow.sync, flow.output.source) = (None, Some([198, 51, 100, 1].into()));
        rig.put(slot, &flow, at(0)).unwrap();
    }
    (0..2000)
        .step_by(2)
        .for_each(|slot| rig.remove(slot, at(0)));
    for slot in 0..2000_u16 {
        assert!(rig.inject(&frame_from(1 + slot * 31, group, &slot.to_be_bytes())));
    }
    rig.run(at(1));
    let expected = (1..2000_u16)
        .step_by(2)
        .map(|slot| (slot.into(), vec![slot.to_be_bytes().to_vec()]));
    assert_eq!(sent(&mut rig), expected.collect());
    assert_eq!(drops(&rig), [("no_flow".into(), 1000)]);
}

#[test]
fn flows_that_share_a_bucket_are_all_found() {
    let mut rig = rig();
    let mut rng = fastrand::Rng::with_seed(5);
    let mut flows: Vec<_> = (0..3000).map(bearer).collect();
    for (slot, flow) in (0..).zip(&mut flows) {
        flow.input.address = (std::net::Ipv6Addr::from(rng.u128(..1 << 126)), rng.u16(1..)).into();
        (flow.sync, flow.output.source) = (None, Some([198, 51, 100, 1].into()));
        rig.put(slot, flow, at(0)).unwrap();
    }
    let is_kept: Vec<_> = flows.iter().map(|_| rng.bool()).collect();
    (0..3000)
        .filter(|&slot| !is_kept[slot as usize])
        .for_each(|slot| rig.remove(slot, at(0)));
    flows
        .iter()
        .for_each(|flow| offer(&mut rig, flow, b"x", at(1)));
    assert!(
        sent(&mut rig)
            .into_keys()
            .eq((0..3000).filter(|&slot| is_kept[slot as usize]))
    );
}

/// `sent` has etherparse check each checksum, which the stages put together from partial sums.
#[test]
fn checksums_are_right_at_every_length_with_every_stage() {
    let mut random = fastrand::Rng::with_seed(1071);
    let mut rig = rig();
    for variant in 0..16 {
        let mut flow = bearer(variant);
        flow.teid = (variant & 1 != 0).then_some(0xfedc_ba98);
        if variant & 2 != 0 {
            flow.output.source = Some("2001:db8::1".parse().unwrap());
            (flow.output.destination).set_ip("2001:db8::2".parse().unwrap());
        }
        match variant / 4 {
            0 => flow.sync = None,
            1 => flow.sync.as_mut().unwrap().closing = mbms_api::Closing::Type3,
            _ => {}
        }
        let start = u64::from(variant) * 1000;
        rig.put(variant, &flow, at(start)).unwrap();
        for len in 1..200 {
            let octet = |_| if variant < 12 { random.u8(..) } else { 0xff };
            let payload: Vec<u8> = (0..len).map(octet).collect();
            offer(&mut rig, &flow, &payload, at(start + 5 * len));
        }
        rig.remove(variant, at(start + 1000));
        assert!(sent(&mut rig)[&variant].len() >= 199);
    }
}
