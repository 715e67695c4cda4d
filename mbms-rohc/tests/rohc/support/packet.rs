//! Builds IP/UDP/RTP packets without the library's help.

#[derive(Debug, Clone)]
pub(crate) struct Packet {
    pub(crate) ipv6: bool,
    pub(crate) tos: u8,
    pub(crate) ttl: u8,
    pub(crate) df: bool,
    pub(crate) ip_id: u16,
    pub(crate) flow_label: u32,
    pub(crate) port: u16,
    /// `None` stands for the correct one.
    pub(crate) checksum: Option<u16>,
    /// Version, padding and extension bits.
    pub(crate) rtp_flags: u8,
    pub(crate) marker: bool,
    pub(crate) payload_type: u8,
    pub(crate) sn: u16,
    pub(crate) timestamp: u32,
    pub(crate) ssrc: u32,
    pub(crate) csrc: Vec<u32>,
    pub(crate) payload_len: usize,
}

pub(crate) fn internet_checksum(octets: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let mut sum: u32 = octets.chunks(2).map(word).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

impl Packet {
    /// An AMR-WB frame with SRTP's overhead.
    pub(crate) fn voice() -> Self {
        Self {
            ipv6: false,
            tos: 0xb8,
            ttl: 64,
            df: true,
            ip_id: 0x1234,
            flow_label: 0,
            port: 5004,
            checksum: Some(0),
            rtp_flags: 0x80,
            marker: false,
            payload_type: 97,
            sn: 1000,
            timestamp: 0x0123_4567,
            ssrc: 0x5eed_0001,
            csrc: Vec::new(),
            payload_len: 57,
        }
    }

    /// Moves on by one packet and so many frames of 20 ms.
    pub(crate) fn step(&mut self, frames: u32) {
        self.sn = self.sn.wrapping_add(1);
        self.ip_id = self.ip_id.wrapping_add(1);
        self.timestamp = self.timestamp.wrapping_add(320 * frames);
        self.marker = false;
    }

    pub(crate) fn octets(&self) -> Vec<u8> {
        let mut rtp = vec![
            self.rtp_flags | self.csrc.len() as u8,
            u8::from(self.marker) << 7 | self.payload_type,
        ];
        rtp.extend(self.sn.to_be_bytes());
        for word in [self.timestamp, self.ssrc].iter().chain(&self.csrc) {
            rtp.extend(word.to_be_bytes());
        }
        let mut noise =
            fastrand::Rng::with_seed(u64::from(self.timestamp) << 16 | u64::from(self.sn));
        rtp.extend((0..self.payload_len).map(|_| noise.u8(..)));
        self.carrying(&rtp)
    }

    /// A datagram of this flow with any payload.
    pub(crate) fn carrying(&self, payload: &[u8]) -> Vec<u8> {
        let addresses = if self.ipv6 {
            let source = 0x2001_0db8_0000_0000_0000_0000_0000_0004_u128;
            let group = 0xff3e_0000_0000_0000_0000_0000_8000_0001_u128;
            [source.to_be_bytes(), group.to_be_bytes()].concat()
        } else {
            vec![192, 0, 2, 4, 239, 1, 0, 1]
        };
        let udp_len = 8 + payload.len() as u16;
        let mut udp = [40_000, self.port, udp_len, 0]
            .map(u16::to_be_bytes)
            .concat();
        udp.extend(payload);
        let correct = || internet_checksum(&[&addresses[..], &[0, 17], &udp[4..6], &udp].concat());
        let checksum = self
            .checksum
            .unwrap_or_else(|| Some(correct()).filter(|sum| *sum != 0).unwrap_or(0xffff));
        udp[6..8].copy_from_slice(&checksum.to_be_bytes());
        if self.ipv6 {
            let first = 6 << 28 | u32::from(self.tos) << 20 | self.flow_label;
            return [
                &first.to_be_bytes()[..],
                &udp_len.to_be_bytes(),
                &[17, self.ttl],
                &addresses,
                &udp,
            ]
            .concat();
        }
        let words = [
            0x4500 | u16::from(self.tos),
            20 + udp_len,
            self.ip_id,
            u16::from(self.df) << 14,
        ];
        let mut packet = [
            &words.map(u16::to_be_bytes).concat()[..],
            &[self.ttl, 17, 0, 0],
            &addresses,
            &udp,
        ]
        .concat();
        Self::renew_ipv4_checksum(&mut packet);
        packet
    }

    pub(crate) fn renew_ipv4_checksum(packet: &mut [u8]) {
        packet[10..12].fill(0);
        let checksum = internet_checksum(&packet[..4 * usize::from(packet[0] & 0x0f)]);
        packet[10..12].copy_from_slice(&checksum.to_be_bytes());
    }
}
