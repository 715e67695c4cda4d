//! Push-to-talk voice, as a participating function sends it to a group.
//!
//! Talkers take turns, each with an SSRC and counters of its own. A turn is one or more spurts of
//! AMR-WB speech frames, each followed by a few silence descriptors (DTX).

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, PacketBuilder};

const FRAME: Duration = Duration::from_millis(20);
const SAMPLES_PER_FRAME: u32 = 320;
const PAYLOAD_TYPE: u8 = 99;
const TTL: u8 = 64;
/// The AES-GCM tag and the MKI.
const SRTP_OVERHEAD: usize = 16 + 8;
/// AMR-WB at 12.65 kbit/s, in the bandwidth-efficient format of RFC 4867.
const SPEECH_OCTETS: usize = 33 + SRTP_OVERHEAD;
const SILENCE_OCTETS: usize = 7 + SRTP_OVERHEAD;
const FRAMES_TO_FIRST_DESCRIPTOR: u32 = 3;
const FRAMES_BETWEEN_DESCRIPTORS: u32 = 8;

const FRAMES_IN_SPURT: RangeInclusive<u32> = 40..=160;
const DESCRIPTORS_AFTER_SPURT: RangeInclusive<u32> = 1..=4;
const SPURTS_IN_TURN: RangeInclusive<u32> = 1..=4;
const PAUSE_MICROS: RangeInclusive<u64> = 500_000..=2_000_000;

/// One packet of a [`Voice`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct VoicePacket {
    /// When it is due, counted from the first packet.
    pub at: Duration,
    /// The IP packet.
    pub bytes: Vec<u8>,
    /// How much of it is IP, UDP and RTP header: 40 or 60.
    pub header_len: usize,
}

/// An endless iterator over one group's packets. The same seed gives the same packets.
#[derive(Debug, Clone)]
pub struct Voice {
    random: fastrand::Rng,
    source: SocketAddr,
    destination: SocketAddr,
    udp_checksum: bool,
    is_id_the_sequence: bool,
    at: Duration,
    turn: Turn,
}

/// A talker's counters, and what is left of the turn.
#[derive(Debug, Clone, Default)]
struct Turn {
    ssrc: u32,
    sequence: u16,
    timestamp: u32,
    ip_id: u16,
    marker: bool,
    speech_frames: u32,
    descriptors: u32,
    spurts: u32,
}

impl Voice {
    /// Voice from `source` to `destination`. On IPv4 it has no UDP checksum.
    ///
    /// # Panics
    /// If the two addresses differ in IP version.
    pub fn new(seed: u64, source: SocketAddr, destination: SocketAddr) -> Self {
        assert_eq!(source.is_ipv4(), destination.is_ipv4(), "mixed IP versions");
        let mut voice = Self {
            random: fastrand::Rng::with_seed(seed),
            source,
            destination,
            udp_checksum: source.is_ipv6(),
            is_id_the_sequence: false,
            at: Duration::ZERO,
            turn: Turn::default(),
        };
        voice.begin_turn();
        voice
    }

    /// Fills in the UDP checksum on IPv4 too.
    pub fn with_udp_checksum(mut self) -> Self {
        self.udp_checksum = true;
        self
    }

    /// Gives the IPv4 identification the value of the RTP sequence number.
    pub fn as_a_feed_sends_it(mut self) -> Self {
        self.is_id_the_sequence = true;
        self
    }

    fn begin_turn(&mut self) {
        self.turn = Turn {
            ssrc: self.random.u32(..),
            sequence: self.random.u16(..),
            timestamp: self.random.u32(..),
            ip_id: self.random.u16(..),
            spurts: self.random.u32(SPURTS_IN_TURN),
            ..Turn::default()
        };
        self.begin_spurt();
    }

    fn begin_spurt(&mut self) {
        self.turn.spurts -= 1;
        self.turn.marker = true;
        self.turn.speech_frames = self.random.u32(FRAMES_IN_SPURT);
        self.turn.descriptors = self.random.u32(DESCRIPTORS_AFTER_SPURT);
    }

    /// Moves on from the packet just made.
    fn advance(&mut self) {
        let turn = &mut self.turn;
        turn.marker = false;
        let frames = if turn.speech_frames > 0 {
            turn.speech_frames -= 1;
            match turn.speech_frames {
                0 => FRAMES_TO_FIRST_DESCRIPTOR,
                _ => 1,
            }
        } else {
            turn.descriptors -= 1;
            match turn.descriptors {
                0 => 1,
                _ => FRAMES_BETWEEN_DESCRIPTORS,
            }
        };
        turn.sequence = turn.sequence.wrapping_add(1);
        turn.ip_id = turn.ip_id.wrapping_add(1);
        turn.timestamp = turn.timestamp.wrapping_add(frames * SAMPLES_PER_FRAME);
        self.at += FRAME * frames;
        match (turn.descriptors, turn.spurts) {
            (0, 0) => {
                self.at += Duration::from_micros(self.random.u64(PAUSE_MICROS));
                self.begin_turn();
            }
            (0, _) => self.begin_spurt(),
            _ => {}
        }
    }

    fn rtp(&mut self, payload_len: usize) -> Vec<u8> {
        let mut rtp = vec![0x80, u8::from(self.turn.marker) << 7 | PAYLOAD_TYPE];
        rtp.extend(self.turn.sequence.to_be_bytes());
        rtp.extend(self.turn.timestamp.to_be_bytes());
        rtp.extend(self.turn.ssrc.to_be_bytes());
        // Encrypted speech looks like noise.
        rtp.extend((0..payload_len).map(|_| self.random.u8(..)));
        rtp
    }

    fn in_ip(&self, rtp: &[u8]) -> Vec<u8> {
        let ip = match (self.source.ip(), self.destination.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let header = Ipv4Header {
                    identification: match self.is_id_the_sequence {
                        true => self.turn.sequence,
                        false => self.turn.ip_id,
                    },
                    dont_fragment: true,
                    time_to_live: TTL,
                    protocol: IpNumber::UDP,
                    source: from.octets(),
                    destination: to.octets(),
                    ..Ipv4Header::default()
                };
                PacketBuilder::ip(IpHeaders::Ipv4(header, Default::default()))
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                PacketBuilder::ipv6(from.octets(), to.octets(), TTL)
            }
            _ => unreachable!("checked in `new`"),
        };
        let udp = ip.udp(self.source.port(), self.destination.port());
        let mut bytes = Vec::with_capacity(udp.size(rtp.len()));
        udp.write(&mut bytes, rtp).expect("voice fits a datagram");
        if !self.udp_checksum {
            let udp_end = bytes.len() - rtp.len();
            bytes[udp_end - 2..udp_end].fill(0);
        }
        bytes
    }
}

impl Iterator for Voice {
    type Item = VoicePacket;

    fn next(&mut self) -> Option<VoicePacket> {
        let payload_len = match self.turn.speech_frames {
            0 => SILENCE_OCTETS,
            _ => SPEECH_OCTETS,
        };
        let rtp = self.rtp(payload_len);
        let bytes = self.in_ip(&rtp);
        let packet = VoicePacket {
            at: self.at,
            header_len: bytes.len() - payload_len,
            bytes,
        };
        self.advance();
        Some(packet)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn voice(seed: u64, source: &str, destination: &str) -> Vec<VoicePacket> {
        let voice = Voice::new(seed, source.parse().unwrap(), destination.parse().unwrap());
        voice.take(3000).collect()
    }

    fn field(packet: &VoicePacket, offset: usize) -> u32 {
        u32::from_be_bytes(packet.bytes[offset..offset + 4].try_into().unwrap())
    }

    #[test]
    fn the_rtp_clock_follows_time_within_a_turn_and_talkers_pause_between_turns() {
        let packets = voice(1, "192.0.2.4:5004", "239.1.0.1:5004");
        let mut turns = 1;
        for pair in packets.windows(2) {
            let (earlier, later) = (&pair[0], &pair[1]);
            let gap = (later.at - earlier.at).as_millis() as u32;
            if field(earlier, 36) == field(later, 36) {
                assert!([20, 60, 160].contains(&gap));
                assert_eq!(field(later, 32).wrapping_sub(field(earlier, 32)), gap * 16);
                assert_eq!(field(later, 28).wrapping_sub(field(earlier, 28)) as u16, 1);
            } else {
                assert!(gap >= 500);
                turns += 1;
            }
            let spurt_begins = later.bytes.len() > earlier.bytes.len();
            assert_eq!(later.bytes[29] & 0x80 != 0, spurt_begins);
        }
        assert!(turns > 5);
        let sizes: BTreeSet<_> = packets.iter().map(|packet| packet.bytes.len()).collect();
        assert_eq!(sizes, [71, 97].into());
    }

    #[test]
    fn the_seed_decides_the_packets() {
        let of = |seed| voice(seed, "[2001:db8::4]:5004", "[ff3e::1]:5004");
        assert_eq!(of(7), of(7));
        assert_ne!(of(7), of(8));
        assert_eq!(of(7)[0].header_len, 60);
    }
}
