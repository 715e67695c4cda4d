//! Fields that change in awkward ways, with packets lost around the change.

use mbms_rohc::{DecompressError, PacketType, Profile, Reason};

use crate::support::{
    Channel, MS, PROFILES, Packet, RTP_PROFILES, Sent, Timed,
    traffic::{erratic, stream},
};

/// The packet at which a stream changes.
const AT: usize = 40;
const LEN: usize = 90;

/// Checks that every arrival is restored, whichever run shorter than the window is lost near the
/// change. No refresh helps. Returns what the two RTP profiles sent.
#[track_caller]
fn survives_loss_at_the_change(packets: &[Timed]) -> Vec<Vec<Sent>> {
    let mut all = Vec::new();
    for profile in PROFILES {
        let channel = Channel::without_refresh(profile);
        let sent = channel.round_trip(packets);
        for first in AT - 4..AT + 20 {
            for len in 1..usize::from(channel.config.window) {
                channel.assert_restores(sent[..first].iter().chain(&sent[first + len..]));
            }
        }
        all.extend(profile.is_rtp().then_some(sent));
    }
    all
}

/// The same, and the header is back to at most `octets` in the end.
#[track_caller]
fn settles_at(octets: u8, edit: impl FnMut(usize, &mut Packet)) {
    for sent in survives_loss_at_the_change(&stream(LEN, edit)) {
        let last = sent[LEN - 1].about;
        assert!(
            last.profile.is_rtp() && last.header_out <= octets,
            "{last:?}"
        );
    }
}

fn once(edit: impl Fn(&mut Packet)) -> impl FnMut(usize, &mut Packet) {
    move |index, packet| {
        if index == AT {
            edit(packet);
        }
    }
}

fn stride_becomes(stride: u32) -> impl FnMut(usize, &mut Packet) {
    move |index, packet| {
        if index >= AT {
            packet.timestamp = packet.timestamp.wrapping_sub(320).wrapping_add(stride);
        }
    }
}

#[test]
fn the_stride_changes_stands_still_or_is_huge() {
    for stride in [1, 160, 480, 640, 90_000] {
        settles_at(1, stride_becomes(stride));
    }
    settles_at(2, stride_becomes(0));
    for stride in [1 << 29, 0x7fff_fff0, 0xc000_0001] {
        survives_loss_at_the_change(&stream(LEN, stride_becomes(stride)));
    }
}

#[test]
fn the_timestamp_wraps() {
    for rest in [0, 1, 319] {
        settles_at(1, |index, packet| {
            if index == 0 {
                packet.timestamp = 0_u32.wrapping_sub(320 * AT as u32) + rest;
            }
        });
    }
}

#[test]
fn silence_skips_three_or_eight_frames() {
    for jumps in [&[3][..], &[8], &[3, 8, 8, 8]] {
        let (mut packet, mut now) = (Packet::voice(), 0);
        let next = |index: usize| {
            let frames = *jumps.get(index.wrapping_sub(AT)).unwrap_or(&1);
            packet.step(frames);
            now += u64::from(frames) * 20 * MS;
            (now, packet.octets())
        };
        for sent in survives_loss_at_the_change(&(0..LEN).map(next).collect::<Vec<_>>()) {
            assert_eq!(sent[AT].about.reason, Reason::TimestampJump);
            assert!(sent[AT..].iter().all(|sent| sent.about.header_out <= 4));
        }
    }
}

#[test]
fn the_sequence_number_wraps_also_inside_a_burst() {
    let near_the_end = |index, packet: &mut Packet| {
        if index == 0 {
            packet.sn = 0_u16.wrapping_sub(AT as u16);
        }
    };
    settles_at(1, near_the_end);
    for profile in RTP_PROFILES {
        let channel = Channel::new(profile);
        let sent = channel.send(&stream(150, near_the_end));
        for len in [6, 16, 30] {
            channel.assert_restores(sent[..AT - 2].iter().chain(&sent[AT - 2 + len..]));
        }
    }
}

#[test]
fn the_sequence_number_jumps_by_more_than_14_bits() {
    for jump in [1 << 14, 20_000, 0x8000, 50_000] {
        settles_at(1, once(|packet| packet.sn += jump));
    }
}

#[test]
fn packets_are_swapped_or_duplicated_before_the_compressor() {
    let steady = stream(LEN, |_, _| {});
    let (mut swapped, mut doubled) = (steady.clone(), steady.clone());
    (swapped[AT].1, swapped[AT + 1].1) = (steady[AT + 1].1.clone(), steady[AT].1.clone());
    doubled.insert(AT, steady[AT].clone());
    survives_loss_at_the_change(&swapped);
    survives_loss_at_the_change(&doubled);
}

#[test]
fn packets_are_swapped_or_duplicated_after_it() {
    for profile in RTP_PROFILES {
        let channel = Channel::without_refresh(profile);
        let sent = channel.send(&stream(LEN, |_, _| {}));
        let (mut swapped, mut doubled) = (sent.clone(), sent.clone());
        swapped.swap(AT, AT + 1);
        doubled.insert(AT, sent[AT].clone());
        channel.assert_restores(&swapped);
        channel.assert_restores(&doubled);
    }
}

type IpIdOf = fn(u16) -> u16;

/// Zero, constant, sequential, byte-swapped, uneven and random, with their steady headers.
const IP_IDS: [(IpIdOf, u8); 6] = [
    (|_| 0, 3),
    (|_| 0x1234, 3),
    (|n| n + 0x00e0, 1),
    (|n| (n + 0x00e0).swap_bytes(), 1),
    (|n| 5 * n + n * n % 4, 3),
    (|n| fastrand::Rng::with_seed(n.into()).u16(..), 3),
];

#[test]
fn any_ip_id_behaviour_turns_into_any_other_with_a_timestamp_jump() {
    for (before, _) in IP_IDS {
        for (after, octets) in IP_IDS {
            settles_at(octets, |index, packet| {
                packet.ip_id = if index < AT { before } else { after }(index as u16);
                packet.timestamp += 7 * 320 * u32::from(index == AT);
            });
        }
    }
}

#[test]
fn the_udp_checksum_turns_on_or_off_or_is_wrong() {
    let (right, off, wrong) = (None, Some(0), Some(0xbad));
    for (before, after, octets) in [(off, right, 3), (right, off, 1), (right, wrong, 3)] {
        settles_at(octets, |index, packet| {
            packet.checksum = if index < AT { before } else { after };
        });
    }
}

#[test]
fn rtp_flags_are_set_from_the_start_or_change() {
    for flags in [0x90, 0xa0, 0xb0] {
        settles_at(1, |_, packet| packet.rtp_flags = flags);
        settles_at(1, once(|packet| packet.rtp_flags = flags));
    }
    settles_at(1, once(|packet| packet.marker = true));
    settles_at(2, |_, packet| packet.marker = true);
    settles_at(1, once(|packet| packet.payload_type = 0));
}

#[test]
fn csrc_lists_grow_and_shrink() {
    settles_at(1, |index, packet| {
        if let Some(len) = [1, 2, 8, 9, 15, 14, 3, 0, 2].get(index.wrapping_sub(AT)) {
            packet.csrc = (0..*len).map(|item| item * 0x0101_0101 + len % 2).collect();
        }
    });
}

#[test]
fn other_rtp_versions_and_empty_payloads_come_through() {
    for profile in RTP_PROFILES {
        let channel = Channel::new(profile);
        for flags in [0x00, 0x40, 0xc0] {
            let sent = channel.round_trip(&stream(9, |_, packet| packet.rtp_flags = flags));
            assert!(sent.iter().all(|sent| sent.about.reason == Reason::NotRtp));
        }
    }
    for profile in PROFILES {
        let channel = Channel::new(profile);
        channel.round_trip(&stream(LEN, |index, packet| {
            packet.payload_len = index / 30 % 2
        }));
        channel.round_trip(&vec![(0, Packet::voice().carrying(&[])); 9]);
    }
}

#[test]
fn what_no_profile_can_restore_goes_by_0x0000_and_leaves_the_voice_alone() {
    type Damage = fn(&mut Vec<u8>);
    let ipv4: [Damage; 8] = [
        |ip| ip[6] = 0x20,
        |ip| ip[7] = 1,
        |ip| ip[6] |= 0x80,
        |ip| {
            (ip[0], ip[3]) = (0x46, ip[3] + 4);
            ip.splice(20..20, [1, 1, 1, 0]);
        },
        |ip| ip[3] += 1,
        |ip| ip.push(0),
        |ip| ip[25] -= 1,
        |ip| ip[9] = 6,
    ];
    let ipv6: [Damage; 3] = [
        |ip| {
            (ip[5], ip[6]) = (ip[5] + 8, 60);
            ip.splice(40..40, [17, 0, 1, 4, 0, 0, 0, 0]);
        },
        |ip| ip[5] += 1,
        |ip| ip[45] += 1,
    ];
    let cases = ipv4.map(|damage| (false, damage, true)).into_iter();
    let wrong_checksum: [Damage; 2] = [|ip| ip[11] ^= 1, |ip| ip[3] ^= 1];
    let cases = cases.chain(wrong_checksum.map(|damage| (false, damage, false)));
    for (is_ipv6, damage, renew) in cases.chain(ipv6.map(|damage| (true, damage, false))) {
        let mut packets = stream(LEN, |_, packet| packet.ipv6 = is_ipv6);
        let mut odd = packets[AT].clone();
        damage(&mut odd.1);
        if renew {
            Packet::renew_ipv4_checksum(&mut odd.1);
        }
        packets.splice(AT..AT, vec![odd; 6]);
        for profile in PROFILES {
            let sent = Channel::without_refresh(profile).round_trip(&packets);
            for Sent { about, .. } in &sent[AT..AT + 6] {
                let expected = (Profile::Uncompressed, Reason::NotCompressible);
                assert_eq!((about.profile, about.reason), expected);
            }
            assert_eq!(sent[AT + 6].about.header_out, 1);
        }
    }
}

/// The formats of RFC 3095 and of 0x0101 are all cut short in their own tests too.
#[test]
fn every_truncation_of_what_we_send_is_refused() {
    for profile in PROFILES.into_iter().chain([Profile::Uncompressed]) {
        let channel = Channel::new(profile).with_max_cid(200);
        let sent = channel.send(&erratic(3, 60, true));
        for (index, whole) in sent.iter().enumerate() {
            let is_normal = whole.about.packet_type == PacketType::Normal;
            for len in 0..usize::from(whole.about.header_out) + 20 * usize::from(is_normal) {
                let mut cut = whole.clone();
                cut.rohc.truncate(len);
                let (_, outcome) = channel
                    .hear(sent[..index].iter().chain([&cut]))
                    .remove(index);
                let expected = [DecompressError::Truncated, DecompressError::Malformed];
                assert!(
                    outcome.is_err_and(|error| expected.contains(&error)),
                    "{cut:?}"
                );
            }
        }
    }
}
