//! A context's fields under the notation's names, and the uncompressed header that they make.

use super::Outcome;
use super::bits::{crc3, enforce};

pub(super) const SEQUENTIAL: i64 = 0;
pub(super) const SEQUENTIAL_SWAPPED: i64 = 1;
pub(super) const RANDOM: i64 = 2;
pub(super) const ZERO: i64 = 3;

/// The notation computes with unbounded integers, for which `i64` has room.
#[derive(Clone, Default)]
pub(super) struct Context {
    pub(super) ip_version: i64,
    pub(super) tos_tc: i64,
    pub(super) flow_label: i64,
    pub(super) ip_id: i64,
    pub(super) df: i64,
    pub(super) ttl_hopl: i64,
    pub(super) addresses: Vec<u8>,
    pub(super) ports: Vec<u8>,
    pub(super) checksum: i64,
    pub(super) pad_bit: i64,
    pub(super) extension: i64,
    pub(super) marker: i64,
    pub(super) payload_type: i64,
    pub(super) msn: i64,
    pub(super) timestamp: i64,
    pub(super) ssrc: i64,
    pub(super) csrc_list: Vec<i64>,

    pub(super) reorder_ratio: i64,
    pub(super) ip_id_behavior: i64,
    pub(super) checksum_used: bool,
    pub(super) ts_stride: i64,
    pub(super) time_stride: i64,
    pub(super) item_table: [Option<i64>; 16],
    pub(super) arrival_millis: i64,
}

fn put(out: &mut Vec<u8>, octets: usize, value: i64) {
    out.extend(&value.to_be_bytes()[8 - octets..]);
}

impl Context {
    pub(super) fn is_sequential(&self) -> bool {
        self.ip_id_behavior == SEQUENTIAL || self.ip_id_behavior == SEQUENTIAL_SWAPPED
    }

    /// Turns an IP-ID into `ip_id_nbo`, or back.
    pub(super) fn nbo(&self, ip_id: i64) -> i64 {
        if self.ip_id_behavior == SEQUENTIAL_SWAPPED {
            ip_id / 256 + ip_id % 256 * 256
        } else {
            ip_id
        }
    }

    /// `field_scaling`: `ts_scaled` and `ts_offset`.
    pub(super) fn field_scaling(&self) -> (i64, i64) {
        match self.ts_stride {
            0 => (0, self.timestamp),
            stride => (self.timestamp / stride, self.timestamp % stride),
        }
    }

    /// 6.6.11. Erratum 2703 leaves out the behaviour of an IPv6 header.
    pub(super) fn verify_control_crc3(&self, received: i64) -> Outcome<()> {
        let mut data = Vec::new();
        put(&mut data, 1, self.reorder_ratio);
        put(&mut data, 4, self.ts_stride);
        put(&mut data, 4, self.time_stride);
        if self.ip_version == 4 {
            put(&mut data, 1, self.ip_id_behavior);
        }
        enforce(crc3(&data) == received, "control CRC")
    }

    /// `UNCOMPRESSED v4` or `v6` of `rtp_baseheader`.
    pub(super) fn uncompressed(&self, payload_length: usize) -> Vec<u8> {
        let cc = self.csrc_list.len() as i64;
        let udp_length = 8 + 12 + 4 * cc + payload_length as i64;
        let mut out = Vec::new();
        if self.ip_version == 4 {
            put(&mut out, 1, 0x45);
            put(&mut out, 1, self.tos_tc);
            put(&mut out, 2, 20 + udp_length);
            put(&mut out, 2, self.ip_id);
            put(&mut out, 2, self.df << 14);
            put(&mut out, 1, self.ttl_hopl);
            put(&mut out, 1, 17);
            put(&mut out, 2, 0);
            out.extend(&self.addresses);
            let checksum = inferred_ip_v4_header_checksum(&out);
            out[10..12].copy_from_slice(&checksum.to_be_bytes());
        } else {
            put(&mut out, 4, 6 << 28 | self.tos_tc << 20 | self.flow_label);
            put(&mut out, 2, udp_length);
            put(&mut out, 1, 17);
            put(&mut out, 1, self.ttl_hopl);
            out.extend(&self.addresses);
        }
        out.extend(&self.ports);
        put(&mut out, 2, udp_length);
        put(&mut out, 2, self.checksum);
        put(
            &mut out,
            1,
            2 << 6 | self.pad_bit << 5 | self.extension << 4 | cc,
        );
        put(&mut out, 1, self.marker << 7 | self.payload_type);
        put(&mut out, 2, self.msn);
        put(&mut out, 4, self.timestamp);
        put(&mut out, 4, self.ssrc);
        for &csrc in &self.csrc_list {
            put(&mut out, 4, csrc);
        }
        out
    }
}

/// 6.6.4.
fn inferred_ip_v4_header_checksum(header: &[u8]) -> u16 {
    let mut sum = 0_u16;
    for word in header.chunks(2) {
        let (low, carry) = sum.overflowing_add(u16::from_be_bytes([word[0], word[1]]));
        sum = low + u16::from(carry);
    }
    !sum
}
