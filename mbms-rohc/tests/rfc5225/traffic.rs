//! Seeded RTP traffic in which every field misbehaves now and then.

use fastrand::Rng;

const STRIDES: [u32; 10] = [
    0,
    1,
    160,
    160,
    256,
    320,
    320,
    90_000,
    0x0123_4567,
    0x2345_6789,
];

#[derive(Clone, Copy)]
enum IpId {
    Zero,
    Constant,
    Sequential,
    Swapped,
    /// Steps of one up to this many.
    Uneven(u16),
    UnevenSwapped(u16),
    Random,
}

impl IpId {
    fn any(rng: &mut Rng) -> Self {
        match rng.u8(..10) {
            0 => Self::Zero,
            1 => Self::Constant,
            2 | 3 => Self::Swapped,
            4 => Self::Uneven([2, 4, 8, 40][rng.usize(..4)]),
            5 => Self::UnevenSwapped(rng.u16(2..8)),
            6 => Self::Random,
            _ => Self::Sequential,
        }
    }
}

/// One SSRC on one UDP flow.
#[derive(Clone)]
struct Talker {
    ipv6: bool,
    port: u16,
    flow_label: u32,
    tos: u8,
    ttl: u8,
    df: bool,
    ip_id: IpId,
    ip_id_counter: u16,
    checksum: bool,
    padding_and_extension: u8,
    marker: bool,
    payload_type: u8,
    sequence: u16,
    timestamp: u32,
    stride: u32,
    ssrc: u32,
    csrcs: Vec<u32>,
}

/// A number whose length in bits, up to `bits`, is evenly spread.
fn magnitude(rng: &mut Rng, bits: u32) -> u32 {
    rng.u32(..) >> (32 - rng.u32(1..=bits))
}

impl Talker {
    fn new(rng: &mut Rng, port: u16) -> Self {
        let stride = STRIDES[rng.usize(..STRIDES.len())];
        Self {
            ipv6: rng.u8(..4) == 0,
            port,
            flow_label: if rng.bool() { 0 } else { rng.u32(..1 << 20) },
            tos: 0xb8,
            ttl: 64,
            df: rng.bool(),
            ip_id: IpId::any(rng),
            // Every counter starts near its wrap.
            ip_id_counter: 0_u16.wrapping_sub(rng.u16(..300)),
            sequence: 0_u16.wrapping_sub(rng.u16(..300)),
            timestamp: rng
                .u32(..160)
                .wrapping_sub(stride.wrapping_mul(rng.u32(..300))),
            checksum: rng.bool(),
            padding_and_extension: rng.u8(..4),
            marker: true,
            payload_type: 97,
            stride,
            ssrc: rng.u32(..),
            csrcs: Vec::new(),
        }
    }

    fn advance(&mut self, packets: i32) {
        self.sequence = self.sequence.wrapping_add(packets as u16);
        self.ip_id_counter = self.ip_id_counter.wrapping_add(packets as u16);
        self.skip_frames(packets as u32);
    }

    fn skip_frames(&mut self, frames: u32) {
        self.timestamp = self
            .timestamp
            .wrapping_add(self.stride.wrapping_mul(frames));
    }

    fn step(&mut self, rng: &mut Rng) {
        self.advance(1);
        self.marker = false;
        if let IpId::Uneven(most) | IpId::UnevenSwapped(most) = self.ip_id {
            self.ip_id_counter = self.ip_id_counter.wrapping_add(rng.u16(..most));
        }
    }

    fn misbehave(&mut self, rng: &mut Rng) {
        match rng.u8(..26) {
            0..=3 => {
                self.skip_frames([2, 7][rng.usize(..2)]);
                self.marker = rng.bool();
            }
            4 => self.skip_frames(magnitude(rng, 8)),
            5 => self.skip_frames(magnitude(rng, 30)),
            6 => self.skip_frames(magnitude(rng, 6).wrapping_neg()),
            7 => self.timestamp = self.timestamp.wrapping_add(magnitude(rng, 32)),
            8 => self.timestamp = self.stride.wrapping_mul(rng.u32(..12)).wrapping_neg(),
            9 => self.stride = STRIDES[rng.usize(..STRIDES.len())],
            // Loss before the compressor.
            10 | 11 => self.advance(rng.i32(1..32)),
            12 => self.advance(magnitude(rng, 16) as i32),
            // A duplicate or a late packet.
            13 => self.advance(-rng.i32(1..4)),
            14 => self.sequence = rng.u16(..),
            15 => self.ip_id = IpId::any(rng),
            16 => {
                self.ip_id = IpId::any(rng);
                self.skip_frames(7);
            }
            17 => self.ip_id_counter = self.ip_id_counter.wrapping_add(magnitude(rng, 10) as u16),
            18 => self.checksum = !self.checksum,
            19 => self.padding_and_extension = rng.u8(..4),
            20 => self.marker = true,
            21 => self.payload_type = [0, 8, 96, 127][rng.usize(..4)],
            22 => self.csrcs = (0..magnitude(rng, 4)).map(|_| rng.u32(1..24)).collect(),
            23 => self.tos = rng.u8(..),
            24 => self.ttl = rng.u8(..),
            _ => self.df = !self.df,
        }
    }

    fn rtp(&self, rng: &mut Rng) -> Vec<u8> {
        let mut rtp = vec![
            0x80 | self.padding_and_extension << 4 | self.csrcs.len() as u8,
            u8::from(self.marker) << 7 | self.payload_type,
        ];
        rtp.extend(self.sequence.to_be_bytes());
        for word in [self.timestamp, self.ssrc].iter().chain(&self.csrcs) {
            rtp.extend(word.to_be_bytes());
        }
        rtp.extend((0..[0, 7, 33][rng.usize(..3)]).map(|_| rng.u8(..)));
        rtp
    }

    /// An IP packet. Its UDP checksum is arbitrary, and must come out equally wrong.
    fn datagram(&self, rng: &mut Rng, payload: &[u8]) -> Vec<u8> {
        let length = 8 + payload.len() as u16;
        let mut packet = Vec::new();
        if self.ipv6 {
            packet.extend((6 << 28 | u32::from(self.tos) << 20 | self.flow_label).to_be_bytes());
            packet.extend(length.to_be_bytes());
            packet.extend([17, self.ttl]);
            packet.extend((0x2001_0db8_u128 << 96 | 1).to_be_bytes());
            packet.extend((0xff3e_u128 << 112 | 2).to_be_bytes());
        } else {
            let ip_id = match self.ip_id {
                IpId::Zero => 0,
                IpId::Constant => 0x1234,
                IpId::Sequential | IpId::Uneven(_) => self.ip_id_counter,
                IpId::Swapped | IpId::UnevenSwapped(_) => self.ip_id_counter.swap_bytes(),
                IpId::Random => rng.u16(..),
            };
            packet.extend([0x45, self.tos]);
            packet.extend((20 + length).to_be_bytes());
            packet.extend(ip_id.to_be_bytes());
            packet.extend([u8::from(self.df) << 6, 0, self.ttl, 17, 0, 0]);
            packet.extend([192, 0, 2, 1, 232, 0, 0, 2]);
            seal(&mut packet);
        }
        let checksum = if self.checksum { rng.u16(1..) } else { 0 };
        for field in [4000, self.port, length, checksum] {
            packet.extend(field.to_be_bytes());
        }
        packet.extend(payload);
        packet
    }

    /// A packet on the talker's flow that profile 0x0101 cannot carry.
    fn stray(&self, rng: &mut Rng) -> Vec<u8> {
        let mut rtp = self.rtp(rng);
        let kind = rng.u8(..8);
        match kind {
            // Floor control (RFC 5761), RTP version 1, and half an RTP header.
            0 => rtp[1] = 204,
            1 => rtp[0] ^= 0xc0,
            2 => rtp.truncate(6),
            _ => {}
        }
        let mut packet = self.datagram(rng, &rtp);
        match (kind, self.ipv6) {
            (0..=2, _) => return packet,
            // A wrong IP length.
            (3, _) => packet.push(0),
            // A hop-by-hop header.
            (_, true) => {
                packet.splice(40..40, [17, 0, 1, 4, 0, 0, 0, 0]);
                packet[5] += 8;
                packet[6] = 0;
            }
            // A fragment, options, a wrong UDP length, and a wrong IP checksum.
            (4, false) => packet[6] = 0x20,
            (5, false) => {
                packet.splice(20..20, [1, 1, 1, 0]);
                packet[0] += 1;
                packet[3] += 4;
            }
            (6, false) => packet[25] -= 1,
            (_, false) => {
                packet[11] ^= 1;
                return packet;
            }
        }
        if !self.ipv6 {
            seal(&mut packet);
        }
        packet
    }
}

/// Fills in an IPv4 header's checksum.
pub(crate) fn seal(packet: &mut [u8]) {
    packet[10..12].fill(0);
    let words = packet[..usize::from(packet[0] & 15) * 4].chunks(2);
    let sum: u32 = words
        .map(|word| u32::from(word[0]) << 8 | u32::from(word[1]))
        .sum();
    let checksum = !(((sum - 1) % 0xffff + 1) as u16);
    packet[10..12].copy_from_slice(&checksum.to_be_bytes());
}

/// The shape of a channel's traffic.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mix {
    /// Talkers at once, two to a port.
    pub(crate) talkers: u16,
    /// Whether talkers come and go, and packets that are not RTP stray in.
    pub(crate) turnover: bool,
    pub(crate) packets: usize,
}

/// IP packets with their times in milliseconds.
pub(crate) fn generate(rng: &mut Rng, mix: Mix) -> Vec<(u64, Vec<u8>)> {
    let mut talkers: Vec<_> = (0..mix.talkers)
        .map(|n| Talker::new(rng, 5000 + n / 2))
        .collect();
    let calm = [4, 12, 40][rng.usize(..3)];
    let mut millis = 0;
    let mut packets = Vec::new();
    while packets.len() < mix.packets {
        millis += 20;
        for talker in &mut talkers {
            if mix.turnover && rng.u8(..60) == 0 {
                if rng.bool() {
                    talker.ssrc = rng.u32(..);
                } else {
                    *talker = Talker::new(rng, talker.port);
                }
                millis += [0, 300, 5000][rng.usize(..3)] / u64::from(mix.talkers);
            }
            if mix.turnover && rng.u8(..30) == 0 {
                packets.push((millis, talker.stray(rng)));
            }
            talker.step(rng);
            while rng.u8(..calm) == 0 {
                talker.misbehave(rng);
            }
            let rtp = talker.rtp(rng);
            packets.push((millis, talker.datagram(rng, &rtp)));
            if rng.u8(..200) == 0 && packets.len() > 1 {
                let [.., (_, earlier), (_, later)] = &mut packets[..] else {
                    unreachable!()
                };
                std::mem::swap(earlier, later);
            }
        }
    }
    packets
}
