//! One stream's context, and the general path that can compress any of its packets.
//!
//! A packet is first planned and written without any change here, then committed. A packet that
//! turns out to be over its budget thus leaves no trace.

use super::{
    Settings,
    steady::{HEADER_LEN, Silence, Steady},
    trend::Trends,
    window::Window,
};
use crate::{
    PacketType, Profile, Reason, Time, Version,
    control::{Control, DEFAULT_STRIDE, IpId},
    csrc::Csrc,
    header::{Datagram, Fields, Stream},
    octets::{Writer, flag},
    outgoing::{Outgoing, change},
    v1, v2,
};

#[derive(Debug, Clone)]
#[repr(C)]
pub(super) struct Context {
    pub(super) stream: Stream,
    pub(super) profile: Profile,
    pub(super) looks_like_rtp: bool,
    /// How many packets in a row have followed from the one before.
    in_step: u8,
    last: Fields,
    control: Control,
    trends: Trends,
    /// Full headers still to send, whatever the time.
    pub(super) owed: u8,
    /// The next of those is the first that the caller asked for.
    pub(super) forced: bool,
    csrc: Csrc,
    window: Window,
}

/// What a packet will change in its context.
pub(super) struct Plan {
    pub(super) packet_type: PacketType,
    pub(super) reason: Reason,
    control: Control,
    trends: Trends,
    changed: u8,
    in_step: bool,
}

impl Context {
    /// A context for the stream that `first` begins. `stride` is a guess from an earlier talker.
    pub(super) fn new(
        profile: Profile,
        first: &Datagram<'_>,
        repetitions: u8,
        stride: Option<u32>,
    ) -> Self {
        let ip_id = match (first.fields.ip_id, profile.version()) {
            (0, Some(Version::V2)) if !first.stream.flow.ipv6 => IpId::Zero,
            (0, _) => IpId::Random,
            _ => IpId::Sequential,
        };
        let stride = if profile.is_rtp() {
            stride.unwrap_or(DEFAULT_STRIDE)
        } else {
            0
        };
        let control = Control::new(stride, ip_id);
        Self {
            stream: first.stream,
            profile,
            looks_like_rtp: first.looks_like_rtp(),
            in_step: 0,
            last: first.fields,
            control,
            trends: Trends::new(&control),
            owed: repetitions,
            forced: false,
            csrc: Csrc::default(),
            window: Window::default(),
        }
    }

    pub(super) fn stride(&self) -> Option<u32> {
        Some(self.control.stride).filter(|stride| *stride != 0)
    }

    /// Accounts for the packets that took the fast path. Doing so twice changes nothing.
    #[inline]
    pub(super) fn catch_up(&mut self, steady: &Steady, settings: Settings) {
        if !steady.is_armed() {
            return;
        }
        let Silence { skips, streak } = steady.silence();
        self.last = self.control.advanced(&steady.foretold(&self.last), -1);
        self.window
            .fill(&self.last, &self.control, skips, settings.window);
        self.trends
            .resume(u32::from(1 + (skips & 0x0f)) * self.control.stride, streak);
        self.in_step = if skips == 0 {
            settings.window
        } else {
            (skips.trailing_zeros() / 4) as u8
        };
    }

    /// Sends the next packet through the general path.
    pub(super) fn leave_fast_path(&mut self, steady: &mut Steady, settings: Settings) {
        self.catch_up(steady, settings);
        steady.disarm();
    }

    /// Writes the ROHC header of a packet; a full one if that is `due`.
    #[inline]
    pub(super) fn plan(
        &self,
        datagram: &mut Datagram<'_>,
        cid: u16,
        due: bool,
        settings: Settings,
        out: &mut Writer<'_>,
    ) -> Plan {
        if !self.profile.is_rtp() {
            datagram.fields.sn = self.last.sn.wrapping_add(1);
        }
        let (version, fields) = (settings.version, &datagram.fields);
        let (mut control, mut trends, mut changed) = (self.control, self.trends, 0);
        control.checksum_used = fields.checksum != 0;
        if !self.window.is_empty() {
            if self.profile.is_rtp() {
                trends.observe_stride(version, &mut control.stride, &self.last, fields);
            }
            if !self.stream.flow.ipv6 {
                trends.observe_ip_id(version, &mut control.ip_id, &self.last, fields);
            }
            changed = self.changes(datagram, &control);
        }
        let surprise = self.surprise(fields, &control, changed);
        let header = Outgoing {
            version,
            profile: self.profile,
            datagram,
            control,
        };
        let packet_type = if due || self.owed > 0 {
            header.write_ir(out)
        } else {
            let needs = self.window.needs(&header, changed, self.last.sn);
            match version {
                Version::V1 => v1::encode::compressed(&header, &needs, out),
                Version::V2 => v2::encode::compressed(&header, &needs, out),
            }
        };
        out.finish(packet_type, cid, settings.large_cids);
        let reason = match packet_type {
            PacketType::Ir if self.window.is_empty() => Reason::FirstPacket,
            PacketType::Ir if self.forced => Reason::Forced,
            PacketType::Ir if due => Reason::RefreshDue,
            PacketType::Ir => Reason::Repetition,
            PacketType::Uo0 | PacketType::Pt0Crc3 => Reason::Steady,
            _ => match surprise {
                Some(surprise) => surprise,
                None if datagram.fields.marker => Reason::Marker,
                None => Reason::Repetition,
            },
        };
        Plan {
            packet_type,
            reason,
            control,
            trends,
            changed,
            in_step: surprise.is_none(),
        }
    }

    /// How a header fails to follow from the one before, if it does.
    #[inline]
    fn surprise(&self, now: &Fields, control: &Control, changed: u8) -> Option<Reason> {
        let foretold = control.advanced(&self.last, 1);
        if changed != 0 {
            Some(Reason::FieldChange)
        } else if now.sn != foretold.sn || now.sn == 0 {
            Some(Reason::SequenceJump)
        } else if now.timestamp != foretold.timestamp || now.timestamp < control.stride {
            Some(Reason::TimestampJump)
        } else if now.ip_id != foretold.ip_id && control.ip_id != IpId::Random {
            Some(Reason::IpIdJump)
        } else {
            None
        }
    }

    #[inline]
    fn changes(&self, datagram: &Datagram<'_>, control: &Control) -> u8 {
        let (last, now, csrc) = (&self.last, &datagram.fields, self.csrc.octets());
        let rtp = |fields: &Fields| (fields.padding, fields.extension, fields.payload_type);
        let no_csrc = csrc.is_empty() && datagram.csrc.is_empty();
        flag(now.tos != last.tos, change::TOS)
            | flag(now.ttl != last.ttl, change::TTL)
            | flag(now.df != last.df, change::DF)
            | flag(rtp(now) != rtp(last), change::RTP)
            | flag(!no_csrc && datagram.csrc != csrc, change::CSRC)
            | flag(control.ip_id != self.control.ip_id, change::IP_ID_BEHAVIOUR)
            | flag(control.stride != self.control.stride, change::STRIDE)
            | flag(
                control.checksum_used != self.control.checksum_used,
                change::CHECKSUM,
            )
    }

    /// Records that the planned packet is being sent, and arms the fast path if it can take over.
    #[inline]
    pub(super) fn commit(
        &mut self,
        plan: &Plan,
        datagram: &Datagram<'_>,
        time: Time,
        steady: &mut Steady,
        settings: Settings,
    ) {
        let (fields, control) = (&datagram.fields, &plan.control);
        self.in_step = if plan.in_step {
            self.in_step.saturating_add(1)
        } else {
            0
        };
        if plan.changed & change::CSRC != 0 || self.window.is_empty() {
            self.csrc.set(datagram.csrc);
        }
        self.window.push(fields, plan.changed, settings.window);
        (self.last, self.control, self.trends) = (*fields, *control, plan.trends);
        (self.owed, self.forced) = (self.owed.saturating_sub(1), false);
        steady
            .refresh
            .sent(plan.packet_type == PacketType::Ir, time, settings.by_msp);
        steady.disarm();
        // Of the headers compressed here, only RTP over IPv4 without CSRCs has this length.
        if let Ok(header) = <&[u8; HEADER_LEN]>::try_from(datagram.header())
            && self.in_step >= (settings.window - 1).max(1)
            && self.owed == 0
            && self.trends.are_settled()
        {
            steady.arm(header, control);
        }
    }
}
