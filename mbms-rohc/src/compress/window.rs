//! The recent headers, any of which a decompressor may hold as its reference (RFC 3095 4.5.2).

use crate::{
    Profile,
    config::MAX_WINDOW,
    control::Control,
    header::Fields,
    lsb::Span,
    octets::has,
    outgoing::{Needs, Outgoing, change},
};

#[derive(Debug, Clone, Copy, Default)]
struct Reference {
    timestamp: u32,
    sn: u16,
    ip_id: u16,
}

impl Reference {
    fn of(fields: &Fields) -> Self {
        Self {
            timestamp: fields.timestamp,
            sn: fields.sn,
            ip_id: fields.ip_id,
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Window {
    /// What each header changed, an octet each, the newest lowest. The oldest reference's change
    /// is left out, since every reference has it.
    changes: u128,
    len: u8,
    /// Where the next reference goes.
    next: u8,
    references: [Reference; MAX_WINDOW as usize],
}

impl Window {
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn push(&mut self, fields: &Fields, changed: u8, width: u8) {
        self.references[usize::from(self.next)] = Reference::of(fields);
        self.next = if self.next + 1 == width {
            0
        } else {
            self.next + 1
        };
        self.len = width.min(self.len + 1);
        self.changes = (self.changes << 8 | u128::from(changed)) & ((1 << (8 * (width - 1))) - 1);
    }

    /// Becomes the window of a stream that was steady up to `last`, but for these skipped frames.
    pub(super) fn fill(&mut self, last: &Fields, control: &Control, mut skips: u16, width: u8) {
        (self.changes, self.len, self.next) = (0, width, 0);
        let mut fields = *last;
        for reference in self.references[..width.into()].iter_mut().rev() {
            *reference = Reference::of(&fields);
            fields = control.advanced(&fields, -1);
            fields.timestamp = fields
                .timestamp
                .wrapping_sub(u32::from(skips & 0x0f) * control.stride);
            skips >>= 4;
        }
    }

    /// What a header must carry, given what it changes and the sequence number before it.
    pub(super) fn needs(&self, header: &Outgoing<'_>, changed: u8, last_sn: u16) -> Needs {
        let (fields, control) = (header.fields(), &header.control);
        let earlier = self.changes as u64 | (self.changes >> 64) as u64;
        let changes = earlier
            .to_le_bytes()
            .iter()
            .fold(changed, |all, one| all | one);
        let mut needs = Needs {
            changes,
            sn: Span::EMPTY,
            ip_id_offset: Span::EMPTY,
            timestamp: Span::EMPTY,
            scaled: Span::EMPTY,
            inferred: !has(changes, change::STRIDE),
            out_of_sequence: fields.sn != last_sn.wrapping_add(1),
        };
        let mut scalable = needs.inferred && control.stride != 0;
        let stride = control.stride.max(1) as i32;
        let offset = control.ip_id.offset(fields.ip_id, fields.sn);
        for reference in &self.references[..self.len.into()] {
            let steps = i32::from(fields.sn.wrapping_sub(reference.sn) as i16);
            let ticks = fields.timestamp.wrapping_sub(reference.timestamp) as i32;
            let then = control.ip_id.offset(reference.ip_id, reference.sn);
            needs.sn.include(steps);
            needs.timestamp.include(ticks);
            needs.scaled.include(ticks / stride);
            needs
                .ip_id_offset
                .include((offset.wrapping_sub(then) as i16).into());
            // A wrap changes the timestamp's offset (RFC 4815 4.4.2, RFC 5225 6.6.8).
            let unwrapped = (ticks >= 0) == (fields.timestamp >= reference.timestamp);
            needs.inferred &=
                unwrapped & (i64::from(ticks) == i64::from(steps) * i64::from(control.stride));
            // RFC 4815 4.2 infers across a wrap of the sequence number too, but librohc cannot.
            needs.inferred &=
                (header.profile != Profile::Rtp) | ((steps >= 0) == (fields.sn >= reference.sn));
            scalable &= unwrapped & (ticks % stride == 0);
        }
        if !scalable {
            needs.scaled = Span::UNKNOWN;
        }
        if !control.ip_id.is_sequential() {
            needs.ip_id_offset = Span::EMPTY;
        } else if has(changes, change::IP_ID_BEHAVIOUR) {
            needs.ip_id_offset = Span::UNKNOWN;
        }
        needs
    }
}
