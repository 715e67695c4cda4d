//! Late entry, long losses and pauses.

use std::{ops::Range, time::Duration};

use mbms_rohc::{DecompressError, Decompressor, PacketType, Profile, Reason, Restored, Treatment};

use crate::support::{Channel, MS, PROFILES, RTP_PROFILES, Sent, traffic};

const MSP: Duration = Duration::from_millis(80);

fn is_full(sent: &Sent) -> bool {
    sent.about.packet_type == PacketType::Ir
}

fn without(sent: &[Sent], lost: Range<usize>) -> impl Iterator<Item = &Sent> {
    sent[..lost.start].iter().chain(&sent[lost.end..])
}

#[test]
fn full_headers_follow_time_however_sparse_the_flow() {
    for profile in PROFILES.into_iter().chain([Profile::Uncompressed]) {
        for gap in [1, 20, 160, 400, 3000] {
            let mut packets = traffic::stream(1200 / gap + 20, |_, _| {});
            packets
                .iter_mut()
                .for_each(|packet| packet.0 = packet.0 / 20 * gap as u64);
            let channel = Channel::new(profile);
            let sent = channel.send(&packets);
            let full: Vec<_> = (2..sent.len())
                .filter(|index| is_full(&sent[*index]))
                .collect();
            assert!(full.len() > 2);
            for pair in full.windows(2) {
                let millis = (pair[1] - pair[0]) * gap;
                assert!((300..=gap.max(500)).contains(&millis), "{millis} at {gap}");
                channel.assert_restores(&sent[pair[1]..]);
            }
        }
    }
}

#[test]
fn with_msps_the_full_header_is_first_in_the_last_one_that_keeps_the_period() {
    let mut channel = Channel::new(Profile::RtpV2);
    channel.config.msp = Some(MSP);
    let sent = channel.send(&traffic::stream(200, |_, _| {}));
    let full = (3..200).filter(|index| is_full(&sent[*index]));
    assert!(full.eq((24..200).step_by(24)));
}

#[test]
fn a_period_of_one_msp_means_no_late_entry() {
    let packets = traffic::push_to_talk(2, 2);
    let treatments = PROFILES.map(|profile| Treatment::new(profile, MSP));
    for treatment in treatments.into_iter().chain([Treatment::UNCOMPRESSED]) {
        let mut channel = Channel::new(treatment.profile);
        (channel.treatment, channel.config.msp) = (treatment, Some(MSP));
        let sent = channel.send(&packets);
        let msp = |sent: &Sent| channel.time(sent.nanos).msp;
        for bunch in sent.chunk_by(|a, b| msp(a) == msp(b)) {
            channel.assert_restores(bunch);
        }
        assert!(sent.iter().filter(|sent| is_full(sent)).count() < sent.len() / 3);
    }
}

/// After 16 lost packets, the four bits of sequence number look as if nothing had happened.
#[test]
fn arrival_time_repairs_a_loss_of_any_length() {
    for profile in RTP_PROFILES {
        let channel = Channel::without_refresh(profile);
        let sent = channel.send(&traffic::stream(260, |_, _| {}));
        for len in 4..=80 {
            for first in (100..116).step_by(len % 2 * 15 + 1) {
                channel.assert_restores(without(&sent, first..first + len));
            }
        }
    }
}

#[test]
fn a_pause_is_not_a_loss() {
    for (profile, pause) in RTP_PROFILES
        .into_iter()
        .flat_map(|profile| [100, 320, 640, 5000, 3_600_000].map(|pause| (profile, pause * MS)))
    {
        let channel = Channel::without_refresh(profile);
        for at in [100, 101, 102, 103, 104, 105, 106, 107, 148, 149] {
            let mut packets = traffic::stream(150, |_, _| {});
            packets[at..]
                .iter_mut()
                .for_each(|packet| packet.0 += pause);
            channel.round_trip(&packets);
        }
    }
}

#[test]
fn a_burst_that_hides_a_change_of_talker_delivers_nothing_wrong() {
    let (mut arrived, mut restored) = (0, 0);
    for (seed, profile) in (0..60).zip(RTP_PROFILES.into_iter().cycle()) {
        let channel = Channel::new(profile);
        let sent = channel.send(&traffic::push_to_talk(seed, 2));
        let is_change = |sent: &Sent| sent.about.reason == Reason::NewTalker;
        let change = sent.iter().position(is_change).unwrap();
        for end in (change + 3..change + 24).step_by(4) {
            let heard = channel.hear(without(&sent[..change + 60], change - 5..end));
            for (sent, outcome) in &heard[change - 5..] {
                assert!(outcome.iter().all(|ip| *ip == sent.ip), "seed {seed}");
                (arrived, restored) = (arrived + 1, restored + usize::from(outcome.is_ok()));
            }
        }
    }
    // The next full header vouches for those that were held.
    assert!(restored > arrived * 9 / 10, "{restored} of {arrived}");
}

#[test]
fn held_packets_are_delivered_together_once_confirmed() {
    let channel = Channel::without_refresh(Profile::RtpV2);
    let sent = channel.send(&traffic::stream(200, |_, _| {}));
    let mut listener = Decompressor::new(channel.listener()).unwrap();
    let mut delivered = Vec::new();
    let mut report = |index: usize, result: Result<Restored<'_>, DecompressError>| {
        assert_eq!(result.unwrap().packet, sent[index].ip);
        delivered.push(index);
    };
    let mut held = Vec::new();
    for index in (0..100).chain(140..180) {
        listener.decompress(&sent[index].rohc, sent[index].nanos, index, &mut report);
        held.push(listener.held());
    }
    assert_eq!((held[99], held[100], held[101], held[139]), (0, 1, 2, 0));
    assert!(delivered.into_iter().eq((0..100).chain(140..180)));
}

/// Nothing follows to confirm it, and it may as well be the packet after 16 lost ones.
#[test]
fn a_last_packet_that_comes_late_is_trusted_unless_the_link_loses_bursts() {
    let channel = Channel::without_refresh(Profile::RtpV2);
    let sent = channel.send(&traffic::stream(200, |_, _| {}));
    for (lost, expected) in [(0, Ok(())), (40, Err(DecompressError::Unconfirmed))] {
        let mut listener = Decompressor::new(channel.listener()).unwrap();
        for sent in without(&sent[..199], 100..100 + lost) {
            listener.decompress(&sent.rohc, sent.nanos, (), |(), result| {
                assert!(result.is_ok())
            });
        }
        let (late, mut outcomes) = (sent[199].nanos + 2000 * MS, Vec::new());
        let mut report = |(), result: Result<Restored<'_>, _>| outcomes.push(result.map(drop));
        listener.decompress(&sent[199].rohc, late, (), &mut report);
        assert_eq!(listener.deadline(), Some(late + 1000 * MS));
        while let Some(deadline) = listener.deadline() {
            listener.expire(deadline, &mut report);
        }
        assert_eq!(outcomes, [expected]);
    }
}

/// RFC 3095 5.3.2 and RFC 5225 5.2.1.
#[test]
fn failures_take_a_context_down_state_by_state() {
    use DecompressError::{ContextDamaged, Crc, NoContext};

    for profile in RTP_PROFILES {
        let channel = Channel::without_refresh(profile);
        let mut listener = Decompressor::new(channel.listener()).unwrap();
        let mut hear = |sent: &Sent, damage: u8| {
            let (mut rohc, mut outcome) = (sent.rohc.clone(), None);
            rohc[usize::from(sent.about.header_out) - 1] ^= damage;
            let mut report = |(), result: Result<Restored<'_>, _>| outcome = Some(result.map(drop));
            listener.decompress(&rohc, sent.nanos, (), &mut report);
            listener.flush(&mut report);
            outcome.unwrap()
        };
        // A gap in the input gives the packet after it a CRC-7.
        let sent = channel.send(&traffic::stream(60, |index, packet| {
            if index == 20 || index > 30 {
                packet.step(1);
            }
        }));
        sent[..10].iter().for_each(|sent| hear(sent, 0).unwrap());
        assert!(sent[10..13].iter().all(|sent| hear(sent, 1) == Err(Crc)));
        assert_eq!(hear(&sent[13], 0), Err(ContextDamaged));
        sent[20..31].iter().for_each(|sent| hear(sent, 0).unwrap());
        assert!(sent[31..37].iter().all(|sent| hear(sent, 1) == Err(Crc)));
        assert_eq!(hear(&sent[37], 0), Err(NoContext));
        assert_eq!(hear(&sent[2], 0), Ok(()));
    }
}
