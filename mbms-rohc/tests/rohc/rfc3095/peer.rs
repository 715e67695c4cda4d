//! Another vendor's compressor, in effect: it writes whatever header a test draws.
//!
//! A picture has words parted by spaces. `0110` is those bits, and `x1f` those octets. `sn:4` is
//! four bits of a field; where a field appears more than once, the last has the lowest bits
//! (RFC 3095 4.5.7). `ts` is the scaled timestamp, `TS` the unscaled one, `offset` the IP-ID's.

use mbms_rohc::PacketType;

use crate::support::{MS, Packet};

pub(crate) struct Step {
    pub(crate) packet_type: PacketType,
    pub(crate) picture: String,
    /// When it would arrive if the RTP clock ran at 16 kHz.
    pub(crate) nanos: u64,
    pub(crate) header_len: usize,
    pub(crate) rohc: Vec<u8>,
    pub(crate) ip: Vec<u8>,
}

pub(crate) struct Peer {
    pub(crate) packet: Packet,
    pub(crate) is_rtp: bool,
    pub(crate) stride: u32,
    pub(crate) swapped: bool,
    pub(crate) steps: Vec<Step>,
}

/// RFC 4815 appendix A, with the polynomial reflected.
fn crc(polynomial: u8, preset: u8, octets: &[u8]) -> u32 {
    let bits = octets.iter().flat_map(|o| (0..8).map(move |i| o >> i & 1));
    let shift = |crc: u8, bit| (crc >> 1) ^ (((crc ^ bit) & 1) * polynomial);
    bits.fold(preset, shift).into()
}

impl Peer {
    pub(crate) fn new(packet: Packet, is_rtp: bool) -> Self {
        Self {
            packet,
            is_rtp,
            stride: 320,
            swapped: false,
            steps: Vec::new(),
        }
    }

    fn ip_len(&self) -> usize {
        if self.packet.ipv6 { 40 } else { 20 }
    }

    fn header_len(&self) -> usize {
        self.ip_len() + 8 + usize::from(self.is_rtp) * (12 + 4 * self.packet.csrc.len())
    }

    /// The CRC-STATIC octets, then the CRC-DYNAMIC ones (RFC 3095 5.7.7.3 to 5.7.7.6).
    fn covered(&self, ip: &[u8]) -> Vec<u8> {
        let udp = self.ip_len();
        let is_dynamic = |at: &usize| match at.checked_sub(udp) {
            None if self.packet.ipv6 => matches!(at, 4 | 5),
            None => matches!(at, 2..=5 | 10 | 11),
            Some(at) => matches!(at, 4..=7 | 9..=15),
        };
        let mut order: Vec<_> = (0..self.header_len()).collect();
        order.sort_by_key(is_dynamic);
        order.into_iter().map(|at| ip[at]).collect()
    }

    fn field(&self, name: &str, ip: &[u8]) -> u32 {
        let packet = &self.packet;
        let counter = match self.swapped {
            true => packet.ip_id.swap_bytes(),
            false => packet.ip_id,
        };
        let udp = &ip[self.ip_len()..];
        match name {
            "sn" => packet.sn.into(),
            "ts" => packet.timestamp / self.stride,
            "TS" => packet.timestamp,
            "stride" => self.stride,
            "offset" => counter.wrapping_sub(packet.sn).into(),
            "id" => packet.ip_id.into(),
            "m" => packet.marker.into(),
            "pt" => packet.payload_type.into(),
            "tos" => packet.tos.into(),
            "ttl" => packet.ttl.into(),
            "label" => packet.flow_label,
            "ssrc" => packet.ssrc,
            "checksum" => u16::from_be_bytes([udp[6], udp[7]]).into(),
            "crc3" => crc(0x06, 0x07, &self.covered(ip)),
            "crc7" => crc(0x79, 0x7f, &self.covered(ip)),
            "crc8" => 0,
            _ => panic!("no field {name}"),
        }
    }

    fn draw(&self, picture: &str, ip: &[u8]) -> Vec<u8> {
        let binary = |octets: &[u8]| octets.iter().map(|o| format!("{o:08b}")).collect();
        let words: Vec<_> = picture.split_whitespace().collect();
        let width =
            |word: &&str, name: &str| word.strip_prefix(name)?.strip_prefix(':')?.parse().ok();
        let mut bits = String::new();
        for (index, word) in words.iter().enumerate() {
            bits += &if let Some((name, _)) = word.split_once(':') {
                let widths = words[index..].iter().filter_map(|word| width(word, name));
                let widths: Vec<usize> = widths.collect();
                let all = format!("{:064b}", self.field(name, ip));
                all[64 - widths.iter().sum::<usize>()..][..widths[0]].to_owned()
            } else if let Some(hex) = word.strip_prefix('x') {
                let digit = |digit: char| format!("{:04b}", digit.to_digit(16).unwrap());
                hex.chars().map(digit).collect()
            } else if *word == "ends" {
                binary(&ip[if self.packet.ipv6 { 8..44 } else { 12..24 }])
            } else {
                (*word).to_owned()
            };
        }
        assert_eq!(bits.len() % 8, 0, "{picture}");
        let octet = |at| u8::from_str_radix(&bits[at..at + 8], 2).unwrap();
        let mut header: Vec<_> = (0..bits.len()).step_by(8).map(octet).collect();
        if picture.contains("crc8") {
            header[2] = crc(0xe0, 0xff, &header) as u8;
        }
        header
    }

    /// Sends the next packet, which `edit` changes from the steady one, with this header.
    pub(crate) fn send(
        &mut self,
        packet_type: PacketType,
        picture: &str,
        edit: impl FnOnce(&mut Packet),
    ) -> &mut Self {
        let before = self.packet.timestamp;
        self.packet.marker = false;
        self.packet.sn = self.packet.sn.wrapping_add(1);
        self.packet.timestamp = before.wrapping_add(self.stride);
        let id = self.packet.ip_id;
        self.packet.ip_id = match self.swapped {
            true => id.swap_bytes().wrapping_add(1).swap_bytes(),
            false => id.wrapping_add(1),
        };
        edit(&mut self.packet);
        let ip = self.packet.octets();
        let header = self.draw(picture, &ip);
        let ticks = (self.packet.timestamp.wrapping_sub(before) as i32).max(0) as u64;
        self.steps.push(Step {
            packet_type,
            picture: picture.into(),
            nanos: self.steps.last().map_or(0, |step| step.nanos) + ticks * MS / 16,
            header_len: header.len(),
            rohc: [&header[..], &ip[self.header_len()..]].concat(),
            ip,
        });
        self
    }
}
