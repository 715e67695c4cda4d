//! The encoding methods of RFC 5225 6.6 and 6.8.2.4, one function each.

use super::Outcome;
use super::bits::{Bits, Lsb, enforce};
use super::context::Context;

/// One header on its way from the reference context to the next.
pub(super) struct Reading<'a> {
    pub(super) bits: Bits<'a>,
    pub(super) reference: &'a Context,
    /// Starts as a copy of the reference, which makes `static` every field's default.
    pub(super) new: Context,
    /// The formats and optional parts that the header used.
    pub(super) parts: Vec<&'static str>,
    pub(super) doubt: Option<&'static str>,
}

impl Reading<'_> {
    pub(super) fn lsb(&mut self, k: u32) -> Outcome<Lsb> {
        Lsb::read(&mut self.bits, k)
    }

    /// The lengths that all `sdvl_*` methods share. The last carries the whole field, which is the
    /// same as all of its least significant bits.
    fn sdvl(&mut self, field_width: u32) -> Outcome<Lsb> {
        for (discriminator, k, part) in [
            ("0", 7, "sdvl 7"),
            ("10", 14, "sdvl 14"),
            ("110", 21, "sdvl 21"),
            ("1110", 28, "sdvl 28"),
            ("11111111", field_width, "sdvl whole"),
        ] {
            if self.bits.discriminator(discriminator) {
                self.parts.push(part);
                return self.lsb(k);
            }
        }
        Err("no sdvl format")
    }

    /// `sdvl_or_static` and `sdvl_or_default`.
    pub(super) fn sdvl_or(&mut self, flag: bool, absent: i64) -> Outcome<i64> {
        Ok(if flag { self.sdvl(32)?.bits } else { absent })
    }

    pub(super) fn static_or_irreg(&mut self, flag: bool, absent: i64) -> Outcome<i64> {
        if flag {
            self.bits.irregular(8)
        } else {
            Ok(absent)
        }
    }

    fn bind_msn(&mut self, lsb: Lsb) {
        let p = match self.new.reorder_ratio {
            0 => 1,
            ratio => lsb.quarters(ratio),
        };
        self.new.msn = lsb.decode(self.reference.msn, p, 16);
    }

    pub(super) fn msn_lsb(&mut self, k: u32) -> Outcome<()> {
        self.lsb(k).map(|lsb| self.bind_msn(lsb))
    }

    pub(super) fn sdvl_sn_lsb(&mut self) -> Outcome<()> {
        self.sdvl(16).map(|lsb| self.bind_msn(lsb))
    }

    fn delta_msn(&self) -> i64 {
        i64::from((self.new.msn - self.reference.msn) as i16)
    }

    /// Needs the new MSN, which some formats carry after these bits.
    pub(super) fn ip_id_lsb(&mut self, lsb: Lsb) -> Outcome<()> {
        let old = self.reference;
        // Decompressors can differ on the reference offset across a change of behaviour.
        enforce(
            old.ip_id_behavior == self.new.ip_id_behavior,
            "no ip_id_offset",
        )?;
        let offset = lsb.decode(old.nbo(old.ip_id) - old.msn, lsb.quarters(1), 16);
        self.new.ip_id = self.new.nbo((offset + self.new.msn) % 65536);
        Ok(())
    }

    pub(super) fn ip_id_sequential_variable(&mut self, indicator: bool) -> Outcome<()> {
        if self.new.is_sequential() && indicator {
            self.parts.push("ip_id long");
            self.new.ip_id = self.bits.irregular(16)?;
        } else if self.new.is_sequential() {
            self.parts.push("ip_id short");
            let lsb = self.lsb(8)?;
            self.ip_id_lsb(lsb)?;
        }
        Ok(())
    }

    /// 6.6.12.
    pub(super) fn inferred_sequential_ip_id(&mut self) {
        if self.new.is_sequential() {
            let nbo = self.delta_msn() + self.new.nbo(self.reference.ip_id);
            self.new.ip_id = self.new.nbo(nbo.rem_euclid(65536));
        }
    }

    /// 6.6.10.
    pub(super) fn inferred_scaled_field(&mut self) {
        let timestamp = self.delta_msn() * self.new.ts_stride + self.reference.timestamp;
        self.new.timestamp = timestamp.rem_euclid(1 << 32);
        if self.new.ts_stride != 0 && self.new.field_scaling().1 != self.reference.field_scaling().1
        {
            self.doubt = Some("inferred across a change of ts_offset (6.6.8)");
        }
    }

    fn bind_ts_scaled(&mut self, lsb: Lsb) -> Outcome<()> {
        enforce(self.new.ts_stride != 0, "scaled bits without a stride")?;
        let (reference, ts_offset) = self.reference.field_scaling();
        let ts_scaled = match self.new.time_stride {
            0 => lsb.decode(reference, lsb.quarters(1), 32),
            // timer_based_lsb, 6.6.9.
            time_stride => {
                let elapsed = self.new.arrival_millis - self.reference.arrival_millis;
                lsb.decode(reference + elapsed / time_stride, lsb.quarters(2), 32)
            }
        };
        let timestamp =
            i128::from(ts_scaled) * i128::from(self.new.ts_stride) + i128::from(ts_offset);
        // field_scaling is an equation of integers, and says nothing of a wrap.
        if timestamp >= 1 << 32 {
            self.doubt = Some("scaled bits across a wrap");
        }
        self.new.timestamp = (timestamp % (1 << 32)) as i64;
        Ok(())
    }

    pub(super) fn scaled_ts_lsb(&mut self, k: u32) -> Outcome<()> {
        let lsb = self.lsb(k)?;
        self.bind_ts_scaled(lsb)
    }

    /// `variable_scaled_timestamp` and `variable_unscaled_timestamp`, then the two strides. They
    /// go together because a new `time_stride` governs the scaled bits before it.
    pub(super) fn timestamp_and_strides(&mut self, tsc: bool, tss: bool, tis: bool) -> Outcome<()> {
        enforce(!(tsc && tss), "both tsc_indicator and tss_indicator")?;
        let lsb = self.sdvl(32)?;
        self.new.ts_stride = self.sdvl_or(tss, self.reference.ts_stride)?;
        self.new.time_stride = self.sdvl_or(tis, self.reference.time_stride)?;
        if tsc {
            self.bind_ts_scaled(lsb)
        } else {
            self.new.timestamp = lsb.decode(self.reference.timestamp, lsb.quarters(1), 32);
            Ok(())
        }
    }

    /// 6.6.13.3.
    pub(super) fn list_csrc(&mut self, in_dynamic_chain: bool) -> Outcome<()> {
        self.bits.reserved(3)?;
        let ps = self.bits.flag()?;
        let m = self.bits.irregular(4)?;
        self.parts.push(if ps { "8-bit XI" } else { "4-bit XI" });
        let mut xis = Vec::new();
        for _ in 0..m {
            let x = self.bits.flag()?;
            if ps {
                self.bits.reserved(3)?;
            }
            xis.push((x, self.bits.irregular(if ps { 4 } else { 3 })? as usize));
        }
        if !ps && m % 2 == 1 {
            self.bits.reserved(4)?;
        }
        self.new.csrc_list.clear();
        for (x, index) in xis {
            enforce(x || !in_dynamic_chain, "a dynamic chain omits an item")?;
            if x {
                self.new.item_table[index] = Some(self.bits.irregular(32)?);
            }
            let item = self.new.item_table[index].ok_or("unknown index")?;
            self.new.csrc_list.push(item);
        }
        Ok(())
    }
}
