//! The path of every packet that is not steady voice: find or make its context, and use it.

use super::{
    Compressor, context::Context, index::hash_stream, refresh::Refresh, shared::Shared,
    steady::Steady,
};
use crate::{
    CompressError, Compressed, PacketType, Profile, Reason, Time, Treatment, UdpFlow,
    config::nanos,
    header::{Datagram, Flow, is_ip},
    octets::{Scratch, Writer},
};

/// A packet on offer, and the limits that its ROHC form must keep.
pub(super) struct Offer {
    pub(super) start: usize,
    pub(super) end: usize,
    pub(super) budget: usize,
    pub(super) time: Time,
}

impl Offer {
    /// Where the packet would start with `header_out` octets in place of `header_in`.
    #[inline]
    fn place(&self, header_in: usize, header_out: usize) -> Result<usize, CompressError> {
        let payload = self.start + header_in;
        if self.end - payload + header_out > self.budget {
            return Err(CompressError::OverBudget);
        }
        payload
            .checked_sub(header_out)
            .ok_or(CompressError::NoHeadroom)
    }

    #[inline]
    pub(super) fn accept(
        &self,
        (cid, profile, packet_type, reason): (u16, Profile, PacketType, Reason),
        header_in: usize,
        header_out: usize,
    ) -> Result<Compressed, CompressError> {
        Ok(Compressed {
            start: self.place(header_in, header_out)?,
            packet_type,
            reason,
            cid,
            profile,
            header_in: header_in as u8,
            header_out: header_out as u8,
        })
    }
}

impl Compressor {
    #[inline(never)]
    pub(super) fn compress_general(
        &mut self,
        buffer: &mut [u8],
        offer: &Offer,
        policy: &mut dyn FnMut(&UdpFlow) -> Treatment,
    ) -> Result<Compressed, CompressError> {
        let packet = buffer.get(offer.start..).unwrap_or_default();
        if !packet
            .first()
            .is_some_and(|first| is_ip(*first, packet.len()))
        {
            return Err(CompressError::NotIp);
        }
        let mut scratch = Scratch::new();
        let mut out = Writer::new(&mut scratch);
        let compressed = self.route(packet, offer, policy, &mut out)?;
        let header = out.written();
        buffer[compressed.start..][..header.len()].copy_from_slice(header);
        Ok(compressed)
    }

    #[inline(always)]
    fn route(
        &mut self,
        packet: &[u8],
        offer: &Offer,
        policy: &mut dyn FnMut(&UdpFlow) -> Treatment,
        out: &mut Writer<'_>,
    ) -> Result<Compressed, CompressError> {
        let settings = self.settings;
        let Some(mut datagram) = Datagram::parse(packet) else {
            return self.send_uncompressed(packet, Reason::NotCompressible, None, offer, out);
        };
        let is_rtp = datagram.enter_rtp();
        let mut cid = self.table.find(&datagram.stream, is_rtp, settings.vector);
        if cid.is_none() && is_rtp {
            let udp = datagram.without_rtp();
            cid = self.table.find(&udp.stream, false, settings.vector);
            if cid.is_some() {
                datagram = udp;
            }
        }
        let Some((cid, (context, steady))) = cid.and_then(|cid| Some((cid, self.table.get(cid)?)))
        else {
            return self.open(datagram, is_rtp, offer, policy, out);
        };
        if !datagram.suits(settings.version) {
            return self.send_uncompressed(packet, Reason::NotCompressible, None, offer, out);
        }
        context.catch_up(steady, settings);
        let due = steady.refresh.is_due(offer.time, settings.by_msp);
        let plan = context.plan(&mut datagram, cid, due, settings, out);
        let kind = (cid, context.profile, plan.packet_type, plan.reason);
        let compressed = offer.accept(kind, datagram.header_len, out.written().len())?;
        context.commit(&plan, &datagram, offer.time, steady, settings);
        Ok(compressed)
    }

    /// What the policy says of a flow, in the channel's own family of profiles.
    pub(super) fn ask(
        &self,
        policy: &mut dyn FnMut(&UdpFlow) -> Treatment,
        flow: &Flow,
        looks_like_rtp: bool,
    ) -> (Profile, u64) {
        let (source, destination) = flow.ends();
        let treatment = policy(&UdpFlow {
            source,
            destination,
            looks_like_rtp,
        });
        let profile = match treatment.profile {
            Profile::Uncompressed => Profile::Uncompressed,
            Profile::Rtp | Profile::RtpV2 => Profile::rtp(self.settings.version),
            Profile::Udp | Profile::UdpV2 => Profile::udp(self.settings.version),
        };
        (profile, nanos(treatment.full_header_period))
    }

    /// Sends a datagram that matches no context, in a new one if it should and can have one.
    #[cold]
    fn open(
        &mut self,
        mut datagram: Datagram<'_>,
        is_rtp: bool,
        offer: &Offer,
        policy: &mut dyn FnMut(&UdpFlow) -> Treatment,
        out: &mut Writer<'_>,
    ) -> Result<Compressed, CompressError> {
        let (settings, time, packet) = (self.settings, offer.time, datagram.packet);
        let (profile, period) = self.ask(policy, &datagram.stream.flow, datagram.looks_like_rtp());
        if profile == Profile::Uncompressed {
            return self.send_uncompressed(packet, Reason::Policy, None, offer, out);
        }
        if profile.is_rtp() && !is_rtp {
            return self.send_uncompressed(packet, Reason::NotRtp, None, offer, out);
        }
        if !profile.is_rtp() {
            datagram = datagram.without_rtp();
            // The sequence number should start at random (RFC 5225 6.3.1); it guards no secret.
            datagram.fields.sn = (hash_stream(&datagram.stream) ^ (time.nanos >> 10) as u32) as u16;
        }
        if !datagram.suits(settings.version) {
            return self.send_uncompressed(packet, Reason::NotCompressible, None, offer, out);
        }
        let needed = self
            .shared
            .as_ref()
            .is_some_and(|shared| shared.is_needed(time.nanos));
        let earlier = self.table.idle_of_flow(&datagram.stream.flow, time.nanos);
        let spare = || {
            self.table
                .spare(settings.max_cid + u16::from(!needed), time.nanos)
        };
        let Some(cid) = earlier.map(|(cid, _)| cid).or_else(spare) else {
            let guest = Some(hash_stream(&datagram.stream));
            return self.send_uncompressed(packet, Reason::CidsExhausted, guest, offer, out);
        };
        let stride = earlier.and_then(|(_, context)| context.stride());
        let mut steady = Steady::new(Refresh::new(self.msp, period));
        let mut context = Context::new(profile, &datagram, settings.repetitions, stride);
        let plan = context.plan(&mut datagram, cid, true, settings, out);
        let reason = if earlier.is_some() || self.table.has_flow(&datagram.stream.flow) {
            Reason::NewTalker
        } else {
            plan.reason
        };
        let compressed = offer.accept(
            (cid, profile, plan.packet_type, reason),
            datagram.header_len,
            out.written().len(),
        )?;
        context.commit(&plan, &datagram, time, &mut steady, settings);
        self.table.insert(cid, context, steady);
        if cid == settings.max_cid {
            self.shared = None;
        }
        Ok(compressed)
    }

    /// Sends by profile 0x0000. `guest` is the hash of a stream that found no CID of its own.
    #[inline(never)]
    fn send_uncompressed(
        &mut self,
        packet: &[u8],
        reason: Reason,
        guest: Option<u32>,
        offer: &Offer,
        out: &mut Writer<'_>,
    ) -> Result<Compressed, CompressError> {
        let (settings, time) = (self.settings, offer.time);
        let mut shared = self
            .shared
            .as_deref()
            .cloned()
            .unwrap_or_else(|| Shared::new(self.msp, time, settings));
        let packet_type = shared.plan(packet, time, settings, out);
        // The packet's first octet is written with the header, but is no part of it.
        let kind = (settings.max_cid, Profile::Uncompressed, packet_type, reason);
        let compressed = offer.accept(kind, 0, out.written().len() - 1)?;
        shared.commit(packet_type, time, guest, settings);
        match &mut self.shared {
            Some(kept) => **kept = shared,
            none => *none = Some(shared.into()),
        }
        self.table.remove(settings.max_cid);
        if guest.is_some() {
            self.table.move_hand();
        }
        Ok(compressed)
    }
}
