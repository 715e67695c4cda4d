use mbms_api::RohcProfile;
use mbms_rohc::Version;

use crate::harness::*;

#[test]
fn changing_other_rules_or_flows_leaves_a_stream_exactly_as_it_was() {
    let flow = compressing(0, RohcProfile::Rtp, &[5004]);
    let run = |is_disturbed: bool| {
        let mut rig = rig();
        rig.put(1, &bearer(1), at(0)).unwrap();
        rig.put(0, &flow, at(0)).unwrap();
        let (_, stream) = play(&mut rig, &flow, 10, |rig, index, now| match index % 8 {
            _ if !is_disturbed => {}
            1 => rig
                .put(0, &compressing(0, RohcProfile::Rtp, &[6000, 5004]), now)
                .unwrap(),
            3 => rig.put(0, &flow, now).unwrap(),
            5 => rig.remove(1, now),
            7 => rig.put(1, &bearer(1), now).unwrap(),
            _ => {}
        });
        (stream.payloads, stream.closed)
    };
    assert_eq!(run(true), run(false));
}

#[test]
fn a_new_max_cid_restarts_the_channel_but_not_sync() {
    let (mut rig, flow) = (rig(), compressing(0, RohcProfile::Rtp, &[5004]));
    let mut larger = flow.clone();
    larger.rohc.as_mut().unwrap().max_cid = 1000;
    rig.put(0, &flow, at(0)).unwrap();
    let (packets, stream) = play(&mut rig, &flow, 3, |rig, index, now| {
        if index == 30 {
            rig.put(0, &larger, now).unwrap();
        }
    });
    assert_eq!(stream.decompressed(Version::V1, 1000, 30), packets[30..]);
}

#[test]
fn releasing_rohc_passes_plain_packets_from_then_on() {
    let (mut rig, flow) = (rig(), compressing(0, RohcProfile::Rtp, &[5004]));
    rig.put(0, &flow, at(0)).unwrap();
    let (packets, stream) = play(&mut rig, &flow, 3, |rig, index, now| {
        if index == 30 {
            rig.put(0, &bearer(0), now).unwrap();
        }
    });
    assert!(
        stream.payloads[30..]
            .iter()
            .map(|(_, payload)| payload)
            .eq(&packets[30..])
    );
}

#[test]
fn a_removed_flow_closes_its_open_sequence_and_then_is_silent() {
    let (mut rig, flow) = (rig(), bearer(0));
    rig.put(0, &flow, at(0)).unwrap();
    offer(&mut rig, &flow, b"last words", at(1));
    rig.remove(0, at(2));
    rig.run(at(500));
    let stream = Stream::of(&sent(&mut rig)[&0]);
    assert_eq!(stream.closed, [stream.payloads[0].0]);
}

#[test]
fn removing_flows_in_the_middle_of_a_round_skips_no_other() {
    let mut rig = rig();
    (0..200).for_each(|slot| rig.put(slot, &bearer(slot), at(0)).unwrap());
    rig.turn(at(40));
    assert!((1..200).contains(&rig.counters().closing_sent));
    (0..200)
        .step_by(2)
        .for_each(|slot| rig.remove(slot, at(40)));
    rig.run(at(40));
    let sent = sent(&mut rig);
    assert!((0..200).all(|slot| Stream::of(&sent[&slot]).closed.len() == 2 - slot as usize % 2));
}
