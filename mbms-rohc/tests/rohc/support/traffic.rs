//! Seeded packet sequences.

use fastrand::Rng;

use super::{MS, Packet, Timed};

/// `count` packets 20 ms apart. `edit` sees each with its number, and its changes last.
pub(crate) fn stream(count: usize, mut edit: impl FnMut(usize, &mut Packet)) -> Vec<Timed> {
    let mut packet = Packet::voice();
    let next = |index| {
        packet.step(1);
        edit(index, &mut packet);
        (index as u64 * 20 * MS, packet.octets())
    };
    (0..count).map(next).collect()
}

/// Talkers in turn, each with spurts of speech and AMR's comfort noise between them.
pub(crate) fn push_to_talk(seed: u64, talkers: usize) -> Vec<Timed> {
    let (mut rng, mut packets, mut now) = (Rng::with_seed(seed), Vec::new(), 0);
    for _ in 0..talkers {
        let mut packet = Packet::voice();
        (packet.ssrc, packet.timestamp) = (rng.u32(..), rng.u32(..));
        (packet.sn, packet.ip_id) = (rng.u16(..), rng.u16(..));
        for _ in 0..rng.usize(1..4) {
            let (speech, noise) = (rng.usize(60..200), rng.usize(1..5));
            for index in 0..speech + noise {
                let frames = [(index > speech, 8), (index == speech, 3), (true, 1)];
                let frames = frames
                    .iter()
                    .find(|(applies, _)| *applies)
                    .map_or(1, |(_, frames)| *frames);
                packet.step(frames);
                (packet.marker, packet.payload_len) =
                    (index == 0, if index < speech { 57 } else { 31 });
                now += u64::from(frames) * 20 * MS;
                packets.push((now, packet.octets()));
            }
        }
        now += rng.u64(350 * MS..1500 * MS);
    }
    packets
}

/// A stream in which any field may change in any way.
struct Erratic {
    packet: Packet,
    stride: u32,
    ip_id_style: u8,
}

impl Erratic {
    fn next(&mut self, rng: &mut Rng, calm: u32, with_csrc: bool) -> Vec<u8> {
        let packet = &mut self.packet;
        packet.marker = false;
        packet.sn = packet.sn.wrapping_add(1);
        packet.timestamp = packet.timestamp.wrapping_add(self.stride);
        packet.ip_id = match self.ip_id_style {
            0 => 0,
            1 => packet.ip_id,
            2 => packet.ip_id.swap_bytes().wrapping_add(1).swap_bytes(),
            3 => packet.ip_id.wrapping_add(rng.u16(1..12)),
            4 => rng.u16(..),
            _ => packet.ip_id.wrapping_add(1),
        };
        while rng.u32(..calm) == 0 {
            self.disturb(rng, with_csrc);
        }
        self.packet.octets()
    }

    fn disturb(&mut self, rng: &mut Rng, with_csrc: bool) {
        let packet = &mut self.packet;
        // Of any magnitude, and mostly ahead.
        let jump = (rng.u32(..) >> rng.u32(..32)) as i32 * [1, 1, -1][rng.usize(..3)] / 2;
        match rng.u8(..20) {
            0 => packet.sn = packet.sn.wrapping_add(jump as u16),
            1 => packet.timestamp = packet.timestamp.wrapping_add_signed(jump),
            2 | 3 => {
                packet.timestamp = packet
                    .timestamp
                    .wrapping_add(self.stride.wrapping_mul((jump % 300) as u32))
            }
            4 | 5 => {
                let lost = rng.i32(-3..40);
                packet.sn = packet.sn.wrapping_add(lost as u16);
                packet.ip_id = packet.ip_id.wrapping_add(lost as u16);
                packet.timestamp = packet
                    .timestamp
                    .wrapping_add(self.stride.wrapping_mul(lost as u32));
            }
            6 => packet.ip_id = packet.ip_id.wrapping_add(jump as u16),
            7 => self.ip_id_style = rng.u8(..8),
            8 => self.stride = [0, 1, 160, 320, 3000, jump as u32][rng.usize(..6)],
            9 => packet.marker = true,
            10 => packet.checksum = [None, Some(0), Some(rng.u16(..))][rng.usize(..3)],
            11 => (packet.tos, packet.df) = (rng.u8(..2), rng.bool()),
            12 => packet.ttl = rng.u8(..),
            13 => packet.rtp_flags = 0x80 | rng.u8(..4) << 4,
            14 => packet.payload_type = rng.u8(96..128),
            15 if with_csrc => {
                packet.csrc = (0..rng.usize(..24).saturating_sub(8))
                    .map(|_| rng.u32(..20))
                    .collect()
            }
            16 => packet.payload_len = rng.usize(..80),
            17 => (packet.ssrc, packet.flow_label) = (rng.u32(..3), rng.u32(..2) * 0xabcde),
            18 => packet.sn = rng.u16(65_520..),
            _ => packet.timestamp = u32::MAX - rng.u32(..4000),
        }
    }
}

/// A few erratic streams, interleaved, with pauses.
pub(crate) fn erratic(seed: u64, count: usize, with_csrc: bool) -> Vec<Timed> {
    let (mut rng, mut now) = (Rng::with_seed(seed), 0);
    let mut streams: Vec<_> = (0..rng.u16(1..4))
        .map(|index| Erratic {
            packet: Packet {
                ipv6: rng.u8(..4) == 0,
                port: 5004 + 2 * index,
                ..Packet::voice()
            },
            stride: 320,
            ip_id_style: rng.u8(..10),
        })
        .collect();
    let calm = [2, 6, 30][rng.usize(..3)];
    let next = |_| {
        now += if rng.u8(..60) == 0 {
            rng.u64(..1500 * MS)
        } else {
            20 * MS / streams.len() as u64
        };
        let index = rng.usize(..streams.len());
        (now, streams[index].next(&mut rng, calm, with_csrc))
    };
    (0..count).map(next).collect()
}
