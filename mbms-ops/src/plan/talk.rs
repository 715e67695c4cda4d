//! One talk group that never falls silent, and what the compressor makes of it.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use mbms_rohc::{Compressor, CompressorConfig, PacketType, Time, Treatment, Version};
use mbms_wire::{Simd, Template};

use super::{Question, SPAN};

pub(super) const FRAME: Duration = Duration::from_millis(20);
/// A talker holds the floor for 2 to 10 seconds.
const FRAMES_IN_TURN: RangeInclusive<u32> = 100..=500;
/// The compressor sees this pause between talkers, and so reuses their context. The load does
/// not: a plan is for groups that talk without a break.
const HANDOVER: Duration = Duration::from_secs(1);
const PAYLOAD_TYPE: u8 = 99;
const PORT: u16 = 5004;
const TTL: u8 = 64;

/// A compressed packet.
pub(super) struct Sent {
    /// The number of its MSP.
    pub(super) msp: usize,
    /// Its ROHC header, with one octet of CID.
    pub(super) header_len: usize,
    /// Whether a listener can start from it.
    pub(super) is_full: bool,
}

/// The IP packet of a voice frame, as the participating function builds it.
pub(super) fn packet(question: &Question, rtp_header: &[u8; 12]) -> Vec<u8> {
    let (source, group): (IpAddr, IpAddr) = match question.ipv6 {
        true => (
            [0x2001, 0xdb8, 0, 0, 0, 0, 0, 4].into(),
            [0xff3e, 0, 0, 0, 0, 0, 0x8000, 1].into(),
        ),
        false => ([192, 0, 2, 4].into(), [232, 1, 0, 1].into()),
    };
    let template = Template::inner((source, PORT).into(), (group, PORT).into(), 0, TTL);
    let template = template.expect("both addresses are of one version");
    let mut bytes = vec![0; Template::ROOM + rtp_header.len() + question.payload_len()];
    bytes[Template::ROOM..][..rtp_header.len()].copy_from_slice(rtp_header);
    let sequence = u16::from_be_bytes([rtp_header[2], rtp_header[3]]);
    let start = template.wrap(&mut bytes, Template::ROOM, sequence, Simd::PORTABLE);
    bytes.split_off(start)
}

/// Compresses [`SPAN`] of one group's voice. The seed sets its phase and its talkers.
pub(super) fn compress(
    question: &Question,
    period: Duration,
    seed: u64,
) -> anyhow::Result<Vec<Sent>> {
    let mut random = fastrand::Rng::with_seed(seed);
    let version = question.profile.version().unwrap_or(Version::V1);
    // With large CIDs every packet has a CID octet, as a group has on a bearer whose CID 0 is taken.
    let mut config = CompressorConfig::new(version, 127);
    (config.msp, config.vector) = (Some(question.msp), false);
    let mut compressor = Compressor::new(config)?;
    let treatment = Treatment::new(question.profile, period);

    // The groups do not all begin at once, so the first full headers are sent ahead of the span.
    let lead_in = FRAME * random.u32(FRAMES_IN_TURN) + FRAME.mul_f64(random.f64());
    let msps_ahead = lead_in.div_duration_f64(question.msp).ceil() as u32;
    let start = question.msp * msps_ahead;
    let (mut at, mut handovers) = (start - lead_in, Duration::ZERO);
    let (mut sent, mut out) = (Vec::new(), Vec::new());
    while at < start + SPAN {
        let (ssrc, sequence, timestamp) = (random.u32(..), random.u16(..), random.u32(..));
        for frame in 0..random.u32(FRAMES_IN_TURN) {
            let ticks = frame * question.codec.samples_per_frame();
            let mut rtp = [0x80; 12];
            rtp[1] = u8::from(frame == 0) << 7 | PAYLOAD_TYPE;
            rtp[2..4].copy_from_slice(&sequence.wrapping_add(frame as u16).to_be_bytes());
            rtp[4..8].copy_from_slice(&timestamp.wrapping_add(ticks).to_be_bytes());
            rtp[8..].copy_from_slice(&ssrc.to_be_bytes());
            let time = Time {
                nanos: (at + handovers).as_nanos() as u64,
                msp: (at.as_nanos() / question.msp.as_nanos()) as u64,
            };
            let made =
                compressor.compress(&packet(question, &rtp), time, |_| treatment, &mut out)?;
            if (start..start + SPAN).contains(&at) {
                sent.push(Sent {
                    msp: time.msp as usize - msps_ahead as usize,
                    header_len: out.len() - question.payload_len(),
                    is_full: made.packet_type == PacketType::Ir,
                });
            }
            at += FRAME;
        }
        handovers += HANDOVER;
    }
    Ok(sent)
}
