//! One stream's context, and the general path that can compress any of its packets.
//!
//! A packet is first planned and written without any change here, then committed. A packet that
//! turns out to be over its budget thus leaves no trace.

use super::{
    Settings,
    refresh::Refresh,
    steady::{HEADER_LEN, Steady},
    trend::Trends,
    window::Window,
};
use crate::{
    PacketType, Profile, Time, Version,
    control::{Control, DEFAULT_STRIDE, IpId},
    crc,
    csrc::Csrc,
    framing::add_cid,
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
    pub(super) refresh: Refresh,
    csrc: Csrc,
    window: Window,
}

/// What a packet will change in its context.
pub(super) struct Plan {
    pub(super) packet_type: PacketType,
    control: Control,
    trends: Trends,
    changed: u8,
    gap: u64,
}

impl Context {
    /// A context for the stream that `first` begins. `stride` is a guess from an earlier talker.
    pub(super) fn new(
        profile: Profile,
        first: &Datagram<'_>,
        refresh: Refresh,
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
            refresh,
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
        if steady.armed {
            self.last = self.control.advanced(&steady.foretold(&self.last), -1);
            self.window.fill(&self.last, &self.control, settings.window);
        }
    }

    /// Sends the next packet through the general path.
    pub(super) fn leave_fast_path(&mut self, steady: &mut Steady, settings: Settings) {
        self.catch_up(steady, settings);
        steady.armed = false;
    }

    /// Writes the ROHC header of a packet that arrives `gap` nanoseconds after the last.
    #[inline]
    pub(super) fn plan(
        &self,
        datagram: &mut Datagram<'_>,
        cid: u16,
        (time, gap): (Time, u64),
        settings: Settings,
        out: &mut Writer,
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
        let header = Outgoing {
            version,
            profile: self.profile,
            datagram,
            control,
        };
        let packet_type = if self.refresh.is_due(time, gap) {
            match version {
                Version::V1 => v1::encode::ir(&header, out),
                Version::V2 => v2::encode::ir(&header, out),
            }
            PacketType::Ir
        } else {
            let needs = self.window.needs(&header, changed, self.last.sn);
            match version {
                Version::V1 => v1::encode::compressed(&header, &needs, out),
                Version::V2 => v2::encode::compressed(&header, &needs, out),
            }
        };
        let cid_len = add_cid(out, cid, settings.large_cids);
        if matches!(packet_type, PacketType::Ir | PacketType::IrDyn) {
            let written = out.written();
            written[cid_len + 2] = crc::crc8(written);
        }
        Plan {
            packet_type,
            control,
            trends,
            changed,
            gap,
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
        let foretold = control.advanced(&self.last, 1);
        let in_step = plan.changed == 0
            && (fields.sn, fields.timestamp) == (foretold.sn, foretold.timestamp)
            && fields.timestamp >= control.stride
            && fields.sn != 0
            && (fields.ip_id == foretold.ip_id || control.ip_id == IpId::Random);
        self.in_step = if in_step {
            self.in_step.saturating_add(1)
        } else {
            0
        };
        if plan.changed & change::CSRC != 0 || self.window.is_empty() {
            self.csrc.set(datagram.csrc);
        }
        self.window.push(fields, plan.changed, settings.window);
        (self.last, self.control, self.trends) = (*fields, *control, plan.trends);
        if plan.packet_type == PacketType::Ir {
            self.refresh.sent(time);
        }
        (steady.seen, steady.armed) = (time.nanos, false);
        // Of the headers compressed here, only RTP over IPv4 without CSRCs has this length.
        if let Ok(header) = <&[u8; HEADER_LEN]>::try_from(datagram.header())
            && self.in_step >= (settings.window - 1).max(1)
            && self.refresh.owed == 0
            && self.trends.are_settled()
        {
            steady.arm(header, control, &self.refresh, plan.gap);
        }
    }
}
