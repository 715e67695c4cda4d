//! Seeded properties over erratic traffic.

use std::{
    collections::{HashMap, HashSet},
    env,
    time::Duration,
};

use fastrand::Rng;
use mbms_rohc::{CompressError, DecompressError, HEADROOM, MAX_CID, Profile, Version};

use crate::support::{Channel, MS, PROFILES, Sent, Timed, decompress_all, traffic};

/// `MBMS_SEEDS` asks for a longer run.
fn cases() -> impl Iterator<Item = (Rng, Channel, Vec<Timed>)> {
    let seeds = env::var("MBMS_SEEDS").map_or(120, |seeds| seeds.parse().unwrap());
    (0..seeds).map(|seed| {
        let mut rng = Rng::with_seed(!seed);
        let profile = PROFILES[seed as usize % 6 % 4];
        let mut channel = if rng.bool() {
            Channel::new(profile)
        } else {
            Channel::without_refresh(profile)
        };
        channel.config.max_cid = [0, 1, 3, 15, 15, 16, MAX_CID][rng.usize(..7)];
        channel.config.msp = rng.bool().then(|| Duration::from_millis(40 << rng.u8(..5)));
        if rng.bool() {
            (channel.config.window, channel.config.repetitions) = (rng.u8(1..=14), rng.u8(1..=5));
        }
        let packets = match seed % 5 {
            0 => traffic::push_to_talk(seed, 2),
            _ => traffic::erratic(seed, 500, rng.bool()),
        };
        (rng, channel, packets)
    })
}

#[test]
fn any_sequence_comes_back_identical() {
    for (_, channel, packets) in cases() {
        channel.round_trip(&packets);
    }
}

#[test]
fn a_lossless_stream_comes_back_whatever_its_timing() {
    for (mut rng, channel, packets) in cases() {
        let sent = channel.send(&packets);
        for timing in 0..6 {
            let (mut now, mut stalled) = (0_u64, 0);
            let mut arrival = |sent: &Sent| {
                let stall = if rng.u8(..25) == 0 {
                    rng.u64(..2000 * MS)
                } else {
                    0
                };
                stalled += stall;
                now = match timing {
                    0 => 0,
                    1 => sent.nanos / 100,
                    2 => sent.nanos + stalled,
                    // A backlog that drains at once.
                    3 => now.max(sent.nanos + stall),
                    4 => now.max(sent.nanos + rng.u64(..150 * MS)),
                    _ => rng.u64(..) >> rng.u8(..64),
                };
                now
            };
            let mut config = channel.listener();
            config.in_order = timing % 2 == 0;
            let outcomes = decompress_all(
                config,
                sent.iter().map(|sent| (arrival(sent), &sent.rohc[..])),
            );
            for (index, (sent, outcome)) in sent.iter().zip(outcomes).enumerate() {
                assert_eq!(
                    outcome.as_ref(),
                    Ok(&sent.ip),
                    "packet {index}, timing {timing}, {channel:?}"
                );
            }
        }
    }
}

/// No time passes for the listener, so only the formats can carry it over the losses.
#[test]
fn every_format_is_safe_over_its_window() {
    let (mut arrived, mut doubted) = (0, 0);
    for (mut rng, mut channel, packets) in cases() {
        channel.config.max_cid = channel.config.max_cid.max(15);
        channel.config.repetitions = channel.config.window;
        let packets: Vec<_> = packets.into_iter().map(|(_, ip)| (0, ip)).collect();
        let (sent, mut losses) = (channel.send(&packets), HashMap::new());
        let arrives = |sent: &&Sent| {
            let in_a_row = losses.entry(sent.about.cid).or_insert(0);
            let lost = *in_a_row + 1 < channel.config.window && rng.u8(..3) != 0;
            *in_a_row = if lost { *in_a_row + 1 } else { 0 };
            !lost
        };
        let mut in_doubt = HashSet::new();
        for (sent, outcome) in channel.hear(sent.iter().filter(arrives)) {
            arrived += 1;
            let follows_a_doubt = in_doubt.remove(&sent.about.cid);
            match outcome {
                // Its CRC matched, but the loss and a gap in the input together looked too long.
                Err(error) if error == DecompressError::Unconfirmed || follows_a_doubt => {
                    doubted += 1;
                    in_doubt.insert(sent.about.cid);
                }
                outcome => assert_eq!(
                    outcome.as_ref(),
                    Ok(&sent.ip),
                    "{:?} on {channel:?}",
                    sent.about
                ),
            }
        }
    }
    assert!(doubted < arrived / 2000, "{doubted} of {arrived}");
}

#[test]
fn vector_and_portable_paths_send_the_same() {
    for (_, mut channel, packets) in cases() {
        let vector = channel.send(&packets);
        channel.config.vector = false;
        assert_eq!(vector, channel.send(&packets));
    }
}

/// Applying a policy takes every context off the fast path.
#[test]
fn the_fast_path_sends_what_the_general_path_would() {
    for (mut rng, channel, _) in cases() {
        let (mut style, checksum, mut skip) = (rng.u8(..4), rng.bool(), 0);
        let packets = traffic::stream(400, |index, packet| {
            packet.ip_id =
                [0, rng.u16(..), packet.sn.swap_bytes(), packet.ip_id][usize::from(style)];
            packet.checksum = (!checksum).then_some(0);
            packet.payload_len = rng.usize(1..300);
            match rng.u8(..60) {
                _ if index == 0 => {
                    (packet.sn, packet.timestamp) =
                        (rng.u16(65_400..), u32::MAX - rng.u32(..50_000))
                }
                0 => packet.marker = true,
                1 => packet.ttl = rng.u8(..),
                2..6 => skip = rng.u32(..20),
                6..14 => skip = 0,
                14 => style = rng.u8(..4),
                _ => {}
            }
            packet.timestamp = packet.timestamp.wrapping_add(320 * skip);
        });
        let mut general = channel.compressor();
        for (sent, packet) in channel.send(&packets).chunks(1).zip(packets.chunks(1)) {
            general.apply_policy(|_| channel.treatment);
            assert_eq!(channel.send_on(&mut general, packet), sent, "{channel:?}");
        }
    }
}

#[test]
fn a_packet_over_budget_leaves_no_trace() {
    for (mut rng, channel, packets) in cases() {
        let (mut policed, mut spared) = (channel.compressor(), channel.compressor());
        for packet in packets.chunks(1) {
            let (time, ip) = (channel.time(packet[0].0), &packet[0].1);
            let expected = channel.send_on(&mut spared.clone(), packet).remove(0);
            let mut buffer = [&[0xaa; HEADROOM][..], ip].concat();
            let budget = expected.rohc.len() - usize::from(rng.u8(..4) == 0);
            match policed
                .compress_in_place(&mut buffer, HEADROOM, time, budget, |_| channel.treatment)
            {
                Ok(compressed) => {
                    assert_eq!(
                        (&buffer[compressed.start..], budget),
                        (&expected.rohc[..], expected.rohc.len())
                    );
                    channel.send_on(&mut spared, packet);
                }
                Err(error) => {
                    assert_eq!(
                        (error, budget + 1),
                        (CompressError::OverBudget, expected.rohc.len())
                    );
                    assert_eq!(buffer, [&[0xaa; HEADROOM][..], ip].concat());
                }
            }
        }
    }
}

fn mangle(rng: &mut Rng, packet: &mut Vec<u8>) {
    let at = rng.usize(..packet.len().clamp(1, 64));
    match rng.u8(..12) {
        0 => packet.truncate(at),
        1 => packet.insert(at, rng.u8(..)),
        2 => rng.fill(packet),
        3 | 4 => packet[at] ^= 1 << rng.u8(..8),
        5 => packet[0] = rng.u8(0x80..),
        _ => {}
    }
}

#[test]
fn mangled_ip_packets_come_back_as_they_went_in() {
    for (mut rng, channel, mut packets) in cases() {
        packets
            .iter_mut()
            .step_by(3)
            .for_each(|(_, ip)| mangle(&mut rng, ip));
        packets.retain(|(nanos, ip)| {
            let result = channel.compressor().compress(
                ip,
                channel.time(*nanos),
                |_| channel.treatment,
                &mut Vec::new(),
            );
            let is_ip = matches!(
                (ip.first().map(|first| first >> 4), ip.len()),
                (Some(4), 20..) | (Some(6), 40..)
            );
            assert_eq!(result.err(), (!is_ip).then_some(CompressError::NotIp));
            is_ip
        });
        let sent = channel.round_trip(&packets);
        assert!(
            sent.iter()
                .any(|sent| sent.about.profile == Profile::Uncompressed)
        );
    }
}

#[test]
fn any_octets_are_reported_once_without_a_panic() {
    for (mut rng, channel, packets) in cases() {
        let mut sent = channel.send(&packets);
        sent.iter_mut()
            .for_each(|sent| mangle(&mut rng, &mut sent.rohc));
        sent.retain(|_| rng.u8(..8) != 0);
        assert!(
            channel
                .hear(&sent)
                .iter()
                .any(|(_, outcome)| outcome.is_err())
        );
    }
}

/// The fuzzer's input: real headers, which get past the CRC-8, amid noise at any times.
#[test]
fn the_fuzz_target_holds() {
    for (mut rng, channel, packets) in cases() {
        let is_v2 = channel.config.version == Version::V2;
        let mut input =
            vec![rng.u8(..) & !3 | u8::from(channel.config.max_cid > 15) << 1 | u8::from(is_v2)];
        for Sent { mut rohc, .. } in channel.send(&packets[..60]) {
            mangle(&mut rng, &mut rohc);
            input.extend([rng.u8(..), rohc.len() as u8]);
            input.extend(rohc);
        }
        crate::checks::decompress(&input);
        rng.fill(&mut input);
        crate::checks::decompress(&input);
    }
}
