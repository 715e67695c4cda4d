//! The static, dynamic and irregular chains (RFC 5225 6.5) of IP/UDP/RTP.

use super::Outcome;
use super::bits::enforce;
use super::context::{RANDOM, ZERO};
use super::methods::Reading;

const TS_STRIDE_DEFAULT: i64 = 160;
const TIME_STRIDE_DEFAULT: i64 = 0;

impl Reading<'_> {
    pub(super) fn static_chain(&mut self) -> Outcome<()> {
        let (bits, new) = (&mut self.bits, &mut self.new);
        new.ip_version = if bits.flag()? { 6 } else { 4 };
        enforce(bits.flag()?, "more than one IP header")?;
        if new.ip_version == 4 {
            self.parts.push("ipv4_static");
            bits.reserved(6)?;
        } else {
            bits.reserved(1)?;
            if bits.flag()? {
                self.parts.push("fl_non_zero");
                new.flow_label = bits.irregular(20)?;
            } else {
                self.parts.push("fl_zero");
                new.flow_label = 0;
                bits.reserved(4)?;
            }
        }
        enforce(bits.irregular(8)? == 17, "the next header is not UDP")?;
        new.addresses = bits.octets(if new.ip_version == 4 { 8 } else { 32 })?;
        // udp_static
        new.ports = bits.octets(4)?;
        // rtp_static
        new.ssrc = bits.irregular(32)?;
        Ok(())
    }

    pub(super) fn dynamic_chain(&mut self) -> Outcome<()> {
        let (bits, new) = (&mut self.bits, &mut self.new);
        if new.ip_version == 4 {
            // ipv4_regular_innermost_dynamic
            bits.reserved(5)?;
            new.df = bits.irregular(1)?;
            new.ip_id_behavior = bits.irregular(2)?;
            new.tos_tc = bits.irregular(8)?;
            new.ttl_hopl = bits.irregular(8)?;
            new.ip_id = if new.ip_id_behavior == ZERO {
                0
            } else {
                bits.irregular(16)?
            };
        } else {
            // ipv6_regular_dynamic
            new.df = 0;
            new.ip_id_behavior = RANDOM;
            new.tos_tc = bits.irregular(8)?;
            new.ttl_hopl = bits.irregular(8)?;
        }
        // udp_regular_dynamic
        new.checksum = bits.irregular(16)?;
        new.checksum_used = new.checksum != 0;
        // rtp_dynamic
        bits.reserved(1)?;
        new.reorder_ratio = bits.irregular(2)?;
        let list_present = bits.flag()?;
        let tss_indicator = bits.flag()?;
        let tis_indicator = bits.flag()?;
        new.pad_bit = bits.irregular(1)?;
        new.extension = bits.irregular(1)?;
        new.marker = bits.irregular(1)?;
        new.payload_type = bits.irregular(7)?;
        new.msn = bits.irregular(16)?;
        new.timestamp = bits.irregular(32)?;
        self.new.ts_stride = self.sdvl_or(tss_indicator, TS_STRIDE_DEFAULT)?;
        self.new.time_stride = self.sdvl_or(tis_indicator, TIME_STRIDE_DEFAULT)?;
        self.new.csrc_list.clear();
        if list_present {
            self.list_csrc(true)?;
        }
        Ok(())
    }

    pub(super) fn irregular_chain(&mut self) -> Outcome<()> {
        let (bits, new) = (&mut self.bits, &mut self.new);
        if new.ip_version == 4 {
            // ip_id_enc_irreg
            let names = ["ip_id_seq", "ip_id_seq_swapped", "ip_id_rand", "ip_id_zero"];
            self.parts.push(names[new.ip_id_behavior as usize]);
            match new.ip_id_behavior {
                RANDOM => new.ip_id = bits.irregular(16)?,
                ZERO => new.ip_id = 0,
                _ => {}
            }
        }
        if new.checksum_used {
            self.parts.push("udp_with_checksum_irregular");
            new.checksum = bits.irregular(16)?;
        } else {
            self.parts.push("udp_zero_checksum_irregular");
            new.checksum = 0;
        }
        Ok(())
    }
}
