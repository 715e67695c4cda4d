//! Which stream gets which CID.

use std::collections::BTreeSet;

use mbms_rohc::{DecompressError, MAX_CID, PacketType, Profile, Reason, Treatment};

use crate::support::{Channel, MS, Packet, RTP_PROFILES, Sent, Timed, traffic};

/// `count` packets of a talker on a port, from this millisecond on.
fn talk(port: u16, ssrc: u32, millis: u64, count: usize) -> Vec<Timed> {
    let packets = traffic::stream(count, |_, packet| (packet.port, packet.ssrc) = (port, ssrc));
    let delayed = |(nanos, ip)| (nanos + millis * MS, ip);
    packets.into_iter().map(delayed).collect()
}

fn merged(streams: impl IntoIterator<Item = Vec<Timed>>) -> Vec<Timed> {
    let mut packets: Vec<_> = streams.into_iter().flatten().collect();
    packets.sort_by_key(|(nanos, _)| *nanos);
    packets
}

fn cids<'a>(sent: impl IntoIterator<Item = &'a Sent>) -> Vec<u16> {
    let cids: BTreeSet<_> = sent.into_iter().map(|sent| sent.about.cid).collect();
    cids.into_iter().collect()
}

fn count(sent: &[Sent], reason: Reason) -> usize {
    sent.iter()
        .filter(|sent| sent.about.reason == reason)
        .count()
}

#[test]
fn streams_beyond_the_cids_share_0x0000_and_take_none_from_the_others() {
    let packets = merged((0..7).map(|flow| talk(6000 + flow, 1, flow.into(), 300)));
    for profile in RTP_PROFILES {
        let sent = Channel::without_refresh(profile)
            .with_max_cid(3)
            .round_trip(&packets);
        for (index, Sent { about, .. }) in sent.iter().enumerate().skip(7 * 10) {
            let expected = match index as u16 % 7 {
                flow @ 0..3 => (flow, Reason::Steady),
                _ => (3, Reason::CidsExhausted),
            };
            assert_eq!((about.cid, about.reason), expected);
        }
    }
}

#[test]
fn every_large_cid_can_be_used() {
    let mut packet = Packet::voice();
    let mut packets = Vec::new();
    for round in 0..5 {
        packet.step(1);
        for port in 0..=MAX_CID {
            packet.port = port;
            packets.push((round * 20 * MS, packet.carrying(&[1])));
        }
    }
    let sent = Channel::new(Profile::UdpV2)
        .with_max_cid(MAX_CID)
        .round_trip(&packets);
    assert!(cids(&sent).into_iter().eq(0..=MAX_CID));
    assert_eq!(count(&sent, Reason::CidsExhausted), 0);
}

#[test]
fn a_cid_passes_to_another_profile_or_ip_version() {
    for rtp in RTP_PROFILES {
        let mut channel = Channel::new(rtp).with_max_cid(0);
        let (mut compressor, mut sent) = (channel.compressor(), Vec::new());
        let turns = [
            rtp,
            Profile::Udp,
            Profile::Uncompressed,
            rtp,
            rtp,
            Profile::Udp,
            rtp,
        ];
        for (turn, profile) in (0..).zip(turns) {
            channel.treatment.profile = profile;
            let mut packets = traffic::stream(30, |_, packet| {
                (packet.port, packet.ipv6) = (turn, turn % 3 == 1);
            });
            packets
                .iter_mut()
                .for_each(|packet| packet.0 += u64::from(turn) * 3000 * MS);
            sent.extend(channel.send_on(&mut compressor, &packets));
            let about = sent[sent.len() - 1].about;
            assert_eq!(about.profile.id() as u8, profile.id() as u8);
        }
        channel.assert_restores(&sent);
    }
}

#[test]
fn max_cid_changes_under_a_listener() {
    let packets = merged((0..6).map(|flow| talk(6000 + flow, 1, 0, 60)));
    for profile in RTP_PROFILES {
        let with = |max_cid| Channel::new(profile).with_max_cid(max_cid);
        // A new compressor opens its contexts anew, and the listener's old ones do no harm.
        let (before, after) = packets.split_at(180);
        with(15).assert_restores(with(15).send(before).iter().chain(&with(3).send(after)));
        for (sent, outcome) in with(3).hear(&with(15).send(&packets)) {
            let expected = (sent.about.cid <= 3).then_some(sent.ip.clone());
            assert_eq!(outcome, expected.ok_or(DecompressError::CidOutOfRange));
        }
        for (sender, listener) in [(15, 16), (16, 15)] {
            let sent = with(sender).send(&packets);
            assert!(
                with(listener)
                    .hear(&sent)
                    .iter()
                    .all(|(_, outcome)| outcome.is_err())
            );
        }
    }
}

#[test]
fn each_new_talker_takes_the_flows_idle_context() {
    for profile in RTP_PROFILES {
        let sent = Channel::new(profile).round_trip(&traffic::push_to_talk(4, 20));
        assert_eq!(cids(&sent), [0]);
        assert_eq!(
            (
                count(&sent, Reason::FirstPacket),
                count(&sent, Reason::NewTalker)
            ),
            (1, 19)
        );
    }
}

#[test]
fn two_talkers_on_one_port_each_keep_a_context() {
    let packets = merged([talk(5004, 1, 0, 200), talk(5004, 2, 5, 200)]);
    for profile in RTP_PROFILES {
        let sent = Channel::without_refresh(profile).round_trip(&packets);
        assert_eq!(
            (
                cids(sent.iter().step_by(2)),
                cids(sent[1..].iter().step_by(2))
            ),
            (vec![0], vec![1])
        );
        assert_eq!(sent[1].about.reason, Reason::NewTalker);
        assert_eq!(count(&sent[20..], Reason::Steady), 380);
    }
}

#[test]
fn floor_control_on_the_rtp_port_leaves_the_voice_as_it_was() {
    let voice = talk(5004, 0x5eed_0001, 0, 200);
    // An RTCP APP packet whose name lies where RTP has its SSRC, and equals the talker's.
    let app = [0x80, 204, 0, 3, 0, 0, 0, 1, 0x5e, 0xed, 0, 1, 13, 2, 0, 0];
    let floor = (0..40).map(|n| (n * 100 * MS + 1, Packet::voice().carrying(&app)));
    let mixed = merged([voice.clone(), floor.collect()]);
    for profile in RTP_PROFILES {
        let channel = Channel::new(profile);
        let is_floor = |sent: &Sent| sent.about.reason == Reason::NotRtp;
        let (floor, rest): (Vec<_>, _) = channel.round_trip(&mixed).into_iter().partition(is_floor);
        assert_eq!((floor.len(), cids(&floor)), (40, vec![15]));
        assert_eq!(rest, channel.send(&voice));
    }
}

#[test]
fn each_packet_says_why_it_has_its_format() {
    use Reason::*;

    let packets = traffic::stream(100, |index, packet| match index {
        10 => packet.marker = true,
        15 => packet.timestamp += 640,
        30 => packet.ttl = 3,
        40 => packet.sn += 5,
        55 => packet.ip_id += 3,
        _ => {}
    });
    for profile in RTP_PROFILES {
        let mut channel = Channel::new(profile);
        let mut compressor = channel.compressor();
        let mut sent = channel.send_on(&mut compressor, &packets[..80]);
        compressor.force_full_headers();
        sent.extend(channel.send_on(&mut compressor, &packets[80..99]));
        channel.treatment = Treatment::UNCOMPRESSED;
        compressor.apply_policy(|_| channel.treatment);
        sent.extend(channel.send_on(&mut compressor, &packets[99..]));
        #[rustfmt::skip]
        let expected = [
            (0, FirstPacket), (2, Repetition), (9, Steady), (10, Marker), (15, TimestampJump),
            (16, Repetition), (25, RefreshDue), (30, FieldChange), (40, SequenceJump),
            (55, IpIdJump), (80, Forced), (82, Repetition), (83, Steady), (99, Policy),
        ];
        assert_eq!(
            expected.map(|(index, _)| (index, sent[index].about.reason)),
            expected
        );
        assert!(
            sent[80..83]
                .iter()
                .all(|sent| sent.about.packet_type == PacketType::Ir)
        );
        channel.assert_restores(&sent[82..]);
    }
}
