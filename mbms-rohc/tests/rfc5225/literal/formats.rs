//! co_repair (RFC 5225 6.8.2.2) and the formats of `rtp_baseheader` (6.8.2.4).

use super::Outcome;
use super::bits::{crc3, crc7, enforce};
use super::context::RANDOM;
use super::methods::Reading;

pub(super) enum HeaderCrc {
    Three(i64),
    Seven(i64),
}

impl HeaderCrc {
    pub(super) fn verify(&self, header: &[u8]) -> Outcome<()> {
        match *self {
            Self::Three(crc) => enforce(crc == crc3(header), "CRC-3"),
            Self::Seven(crc) => enforce(crc == crc7(header), "CRC-7"),
        }
    }
}

type Format<'a> = fn(&mut Reading<'a>) -> Outcome<HeaderCrc>;

impl<'a> Reading<'a> {
    /// Reads a CO header, and names its format.
    pub(super) fn co_header(&mut self) -> Outcome<(&'static str, HeaderCrc)> {
        if self.bits.discriminator("11111011") {
            return Ok(("co_repair", self.co_repair()?));
        }
        let seq = self.reference.is_sequential();
        let formats: [(_, _, _, Format<'a>); _] = [
            ("co_common", true, "11111010", Self::co_common),
            ("pt_0_crc3", true, "0", Self::pt_0_crc3),
            ("pt_0_crc7", true, "1000", Self::pt_0_crc7),
            ("pt_1_rnd", !seq, "101", Self::pt_1_rnd),
            ("pt_1_seq_id", seq, "1001", Self::pt_1_seq_id),
            ("pt_1_seq_ts", seq, "101", Self::pt_1_seq_ts),
            ("pt_2_rnd", !seq, "110", Self::pt_2_rnd),
            ("pt_2_seq_id", seq, "11000", Self::pt_2_seq_id),
            ("pt_2_seq_both", seq, "11001", Self::pt_2_seq_both),
            ("pt_2_seq_ts", seq, "1101", Self::pt_2_seq_ts),
        ];
        // The one DEFAULT that is not `static`.
        self.new.marker = 0;
        for (name, applies, discriminator, format) in formats {
            if applies && self.bits.discriminator(discriminator) {
                let crc = format(self)?;
                self.irregular_chain()?;
                return Ok((name, crc));
            }
        }
        Err("no format")
    }

    fn crc3(&mut self) -> Outcome<HeaderCrc> {
        self.bits.irregular(3).map(HeaderCrc::Three)
    }

    fn crc7(&mut self) -> Outcome<HeaderCrc> {
        self.bits.irregular(7).map(HeaderCrc::Seven)
    }

    fn marker(&mut self) -> Outcome<()> {
        self.new.marker = self.bits.irregular(1)?;
        Ok(())
    }

    fn indicator(&mut self, name: &'static str) -> Outcome<bool> {
        let set = self.bits.flag()?;
        if set {
            self.parts.push(name);
        }
        Ok(set)
    }

    fn co_repair(&mut self) -> Outcome<HeaderCrc> {
        self.bits.reserved(1)?;
        let crc = self.crc7()?;
        self.bits.reserved(5)?;
        let control_crc3 = self.bits.irregular(3)?;
        self.dynamic_chain()?;
        self.new.verify_control_crc3(control_crc3)?;
        Ok(crc)
    }

    fn co_common(&mut self) -> Outcome<HeaderCrc> {
        self.marker()?;
        let crc = self.crc7()?;
        let flags1 = self.indicator("flags1_indicator")?;
        let flags2 = self.indicator("flags2_indicator")?;
        let tsc = self.indicator("tsc_indicator")?;
        let tss = self.indicator("tss_indicator")?;
        let ip_id = self.bits.flag()?;
        let control_crc3 = self.bits.irregular(3)?;
        let [ttl_hopl, tos_tc] = if flags1 { self.flags1()? } else { [false; 2] };
        let [list, pt, tis] = if flags2 { self.flags2()? } else { [false; 3] };
        self.new.tos_tc = self.static_or_irreg(tos_tc, self.reference.tos_tc)?;
        self.new.ttl_hopl = self.static_or_irreg(ttl_hopl, self.reference.ttl_hopl)?;
        if pt {
            self.bits.reserved(1)?;
            self.new.payload_type = self.bits.irregular(7)?;
        }
        self.sdvl_sn_lsb()?;
        self.ip_id_sequential_variable(ip_id)?;
        self.timestamp_and_strides(tsc, tss, tis)?;
        if list {
            self.list_csrc(false)?;
        }
        self.new.verify_control_crc3(control_crc3)?;
        Ok(crc)
    }

    /// `profile_1_7_flags1_enc`.
    fn flags1(&mut self) -> Outcome<[bool; 2]> {
        // It governs the irregular chains of outer headers, and there are none.
        self.indicator("outer_ip_indicator")?;
        let ttl_hopl = self.indicator("ttl_hopl_indicator")?;
        let tos_tc = self.indicator("tos_tc_indicator")?;
        self.new.df = self.bits.irregular(1)?;
        self.new.ip_id_behavior = self.bits.irregular(2)?;
        self.new.reorder_ratio = self.bits.irregular(2)?;
        if self.new.ip_version == 6 {
            enforce(self.new.df == 0, "df in IPv6")?;
            enforce(self.new.ip_id_behavior == RANDOM, "an IP-ID in IPv6")?;
        }
        Ok([ttl_hopl, tos_tc])
    }

    /// `profile_1_flags2_enc`.
    fn flags2(&mut self) -> Outcome<[bool; 3]> {
        let list = self.indicator("list_indicator")?;
        let pt = self.indicator("pt_indicator")?;
        let tis = self.indicator("tis_indicator")?;
        self.new.pad_bit = self.bits.irregular(1)?;
        self.new.extension = self.bits.irregular(1)?;
        self.bits.reserved(3)?;
        Ok([list, pt, tis])
    }

    fn pt_0_crc3(&mut self) -> Outcome<HeaderCrc> {
        self.msn_lsb(4)?;
        let crc = self.crc3()?;
        self.inferred_scaled_field();
        self.inferred_sequential_ip_id();
        Ok(crc)
    }

    fn pt_0_crc7(&mut self) -> Outcome<HeaderCrc> {
        self.msn_lsb(5)?;
        let crc = self.crc7()?;
        self.inferred_scaled_field();
        self.inferred_sequential_ip_id();
        Ok(crc)
    }

    fn pt_1_rnd(&mut self) -> Outcome<HeaderCrc> {
        self.marker()?;
        self.msn_lsb(4)?;
        self.scaled_ts_lsb(5)?;
        self.crc3()
    }

    fn pt_1_seq_id(&mut self) -> Outcome<HeaderCrc> {
        let ip_id = self.lsb(4)?;
        self.msn_lsb(5)?;
        let crc = self.crc3()?;
        self.ip_id_lsb(ip_id)?;
        self.inferred_scaled_field();
        Ok(crc)
    }

    fn pt_1_seq_ts(&mut self) -> Outcome<HeaderCrc> {
        self.marker()?;
        self.msn_lsb(4)?;
        self.scaled_ts_lsb(5)?;
        let crc = self.crc3()?;
        self.inferred_sequential_ip_id();
        Ok(crc)
    }

    fn pt_2_rnd(&mut self) -> Outcome<HeaderCrc> {
        self.msn_lsb(7)?;
        self.scaled_ts_lsb(6)?;
        self.marker()?;
        self.crc7()
    }

    fn pt_2_seq_id(&mut self) -> Outcome<HeaderCrc> {
        self.msn_lsb(7)?;
        let ip_id = self.lsb(5)?;
        let crc = self.crc7()?;
        self.ip_id_lsb(ip_id)?;
        self.inferred_scaled_field();
        Ok(crc)
    }

    fn pt_2_seq_both(&mut self) -> Outcome<HeaderCrc> {
        self.msn_lsb(7)?;
        let ip_id = self.lsb(5)?;
        let crc = self.crc7()?;
        self.scaled_ts_lsb(7)?;
        self.marker()?;
        self.ip_id_lsb(ip_id)?;
        Ok(crc)
    }

    fn pt_2_seq_ts(&mut self) -> Outcome<HeaderCrc> {
        self.msn_lsb(7)?;
        self.scaled_ts_lsb(5)?;
        self.marker()?;
        let crc = self.crc7()?;
        self.inferred_sequential_ip_id();
        Ok(crc)
    }
}
