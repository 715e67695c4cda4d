use mbms_api::RohcProfile;
use mbms_rohc::Version;

use crate::harness::*;

#[test]
fn each_kind_of_bad_datagram_is_dropped_under_its_name() {
    let flow = compressing(0, RohcProfile::Rtp, &[5004]);
    let good = frame(&flow, &voice(1, 5004).next().unwrap().bytes);
    let with = |at: usize, octets: &[u8]| {
        let mut frame = good.clone();
        frame[at..][..octets.len()].copy_from_slice(octets);
        frame
    };
    // 192.0.2.1 + 192.0.2.2 + protocol 17 + length 105
    let pseudo_header_sum = [0x84, 0x7e];
    for (frame, reason) in [
        (good[..100].to_vec(), "truncated"),
        (good[..10].to_vec(), "malformed"),
        (with(38, &[0, 4]), "malformed"),
        (with(22, &[1]), "ip_checksum"),
        (with(100, &[!good[100]]), "udp_checksum"),
        (with(40, &pseudo_header_sum), "udp_checksum_unfinished"),
        (frame(&bearer(1), b"x"), "no_flow"),
        (frame(&flow, b""), "empty"),
        (frame(&flow, &[0x45; 1537]), "oversized"),
        (frame(&flow, &[0x45; 19]), "not_ip"),
        (frame(&flow, &[0x12; 60]), "not_ip"),
    ] {
        let mut rig = rig();
        rig.put(0, &flow, at(0)).unwrap();
        assert!(rig.inject(&good) && rig.inject(&frame) && rig.inject(&good));
        rig.run(at(1));
        assert_eq!(drops(&rig), [(reason.into(), 1)]);
        assert_eq!(
            Stream::of(&sent(&mut rig)[&0]).payloads.len(),
            2,
            "{reason}"
        );
        assert_eq!(
            (rig.counters().received, rig.frames_in_use()),
            (3, 0),
            "{reason}"
        );
    }
}

#[test]
fn a_flow_without_rohc_never_looks_into_its_payload() {
    let (mut rig, flow) = (rig(), bearer(0));
    rig.put(0, &flow, at(0)).unwrap();
    offer(&mut rig, &flow, &[0x07], at(1));
    assert_eq!(Stream::of(&sent(&mut rig)[&0]).payloads[0].1, [0x07]);
}

#[test]
fn random_damage_on_one_bearer_is_accounted_for_and_goes_unnoticed_on_another() {
    let mut rng = fastrand::Rng::with_seed(2);
    let (mut rig, flow) = (rig(), compressing(0, RohcProfile::RtpV2, &[5004]));
    let victim = compressing(1, RohcProfile::RtpV2, &[5004]);
    rig.put(0, &flow, at(0)).unwrap();
    rig.put(1, &victim, at(0)).unwrap();
    let mut noise = voice(3, 5004);
    let (packets, stream) = play(&mut rig, &flow, 20, |rig, _, _| {
        for packet in noise.by_ref().take(20) {
            let mut frame = frame(&victim, &packet.bytes);
            // Without a checksum the damage reaches the compressor. The port is left alone.
            frame[40..42].fill(0);
            for _ in 0..rng.usize(..4) {
                let at = rng.usize(12..90);
                frame[at] ^= if (36..38).contains(&at) {
                    0
                } else {
                    rng.u8(..)
                };
            }
            frame.truncate(rng.usize(..4 * frame.len()));
            assert!(rig.inject(&frame));
        }
    });
    assert_eq!(stream.decompressed(Version::V2, 15, 0), packets);
    let counters = rig.counters();
    assert_eq!(
        (counters.received, counters.waiting),
        (21 * packets.len() as u64, 0)
    );
    assert!(
        counters.dropped.len() >= 4 && rig.frames_in_use() == 0,
        "{counters:?}"
    );
}
