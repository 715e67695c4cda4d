use mbms_api::RohcProfile;
use mbms_rohc::Version;

use crate::harness::*;

#[test]
fn policing_counts_compressed_octets() {
    // Speech is 38.8 kbit/s as it arrives, and about 24 once compressed.
    let (mut rig, mut flow) = (rig(), compressing(0, RohcProfile::Rtp, &[5004]));
    flow.max_bit_rate = Some(26_000);
    rig.put(0, &flow, at(0)).unwrap();
    play(&mut rig, &flow, 30, |_, _, _| {});
    assert_eq!(drops(&rig), []);
}

#[test]
fn policing_breaks_neither_sync_counters_nor_rohc_contexts() {
    for (profile, version) in [
        (RohcProfile::Rtp, Version::V1),
        (RohcProfile::RtpV2, Version::V2),
    ] {
        let (mut rig, mut flow) = (rig(), compressing(0, profile, &[5004]));
        flow.max_bit_rate = Some(8_000);
        rig.put(0, &flow, at(0)).unwrap();
        let (packets, stream) = play(&mut rig, &flow, 30, |_, _, _| {});

        let restored = stream.decompressed(version, 15, 0);
        let mut offered = packets.iter();
        assert!(
            restored
                .iter()
                .all(|packet| offered.any(|other| other == packet))
        );
        assert_eq!(
            drops(&rig),
            [("policed".into(), (packets.len() - restored.len()) as u64)]
        );
        assert!((20_000..=30_000 + 160 + 1600).contains(&rig.counters().octets_out));
    }
}

#[test]
fn a_whole_msp_at_the_full_rate_may_arrive_at_once() {
    let (mut rig, mut flow) = (rig(), bearer(0));
    flow.sync.as_mut().unwrap().msp_ms = 320;
    flow.max_bit_rate = Some(1_000_000);
    rig.put(0, &flow, at(0)).unwrap();
    for msp in 0..10 {
        (0..40).for_each(|_| offer(&mut rig, &flow, &[0; 1000], at(320 * msp)));
    }
    assert_eq!((rig.counters().sent, drops(&rig)), (400, vec![]));
}

#[test]
fn packets_wait_for_their_next_hop_in_order_and_within_bounds() {
    let (mut rig, flow) = (rig(), bearer(0));
    rig.put(0, &flow, at(0)).unwrap();
    rig.block(0, at(0));
    (0..300_u16).for_each(|index| offer(&mut rig, &flow, &index.to_be_bytes(), at(index.into())));
    assert_eq!(
        (rig.counters().waiting, drops(&rig)),
        (256, vec![("no_next_hop".into(), 44)])
    );

    // The first hundred have now waited for two seconds.
    (6..=20).for_each(|step| rig.run(at(step * 100 + 99)));
    assert!(sent(&mut rig).is_empty());
    rig.put(0, &flow, at(2099)).unwrap();
    let payloads = Stream::of(&sent(&mut rig)[&0]).payloads;
    assert!(
        payloads
            .into_iter()
            .map(|(_, payload)| payload)
            .eq((100..256_u16).map(u16::to_be_bytes))
    );
    assert_eq!((rig.counters().waiting, rig.frames_in_use()), (0, 0));
}

#[test]
fn blocked_flows_cannot_take_all_frames_and_free_theirs_when_removed() {
    let mut rig = rig();
    for slot in 0..20 {
        rig.put(slot, &bearer(slot), at(0)).unwrap();
        rig.block(slot, at(0));
        (0..250).for_each(|_| offer(&mut rig, &bearer(slot), b"x", at(1)));
    }
    assert_eq!(rig.frames_in_use(), 1024);
    (0..20).for_each(|slot| rig.remove(slot, at(2)));
    assert_eq!(
        (drops(&rig), rig.frames_in_use()),
        (vec![("no_next_hop".into(), 5000)], 0)
    );
}
