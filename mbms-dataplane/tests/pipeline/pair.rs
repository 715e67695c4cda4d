use mbms_api::RohcProfile;
use mbms_rohc::Version;

use crate::harness::*;

#[test]
fn a_standby_is_silent_and_takes_over_at_a_boundary_with_full_headers() {
    let flow = compressing(0, RohcProfile::RtpV2, &[5004]);
    let (mut active, mut standby) = (rig(), rig());
    standby.stand_by(true, at(0));
    for rig in [&mut active, &mut standby] {
        rig.put(0, &flow, at(0)).unwrap();
    }
    let mut packets = voice(1, 5004).map(|packet| packet.bytes).zip(0..);
    for (packet, tick) in packets.by_ref().take(30) {
        offer(&mut active, &flow, &packet, at(20 * tick));
        offer(&mut standby, &flow, &packet, at(20 * tick));
    }
    assert!(sent(&mut standby).is_empty());
    assert_eq!(drops(&standby), [("standing_by".into(), 30)]);
    assert_eq!(standby.counters().closing_lost, 0);

    standby.stand_by(false, at(581));
    let after: Vec<_> = (packets.take(30))
        .inspect(|(packet, tick)| offer(&mut standby, &flow, packet, at(20 * tick - 19)))
        .map(|(packet, _)| packet)
        .collect();
    let before = Stream::of(&sent(&mut active)[&0]);
    let stream = Stream::of(&sent(&mut standby)[&0]);
    let next = before.payloads.last().unwrap().0 + 8;
    assert_eq!((stream.payloads[0].0, stream.closed[0]), (next, next));
    assert_eq!(stream.decompressed(Version::V2, 15, 0), after);
}
