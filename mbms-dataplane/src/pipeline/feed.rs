//! A feed as its worker holds it, and the stage that makes IP packets of its RTP.

use std::sync::Arc;

use mbms_api::Feed;
use mbms_wire::xdp::Prefix;
use mbms_wire::{Simd, Template};

use super::duplicates::Duplicates;
use super::table::{Link, Linked};
use super::{Pipeline, allowed_senders, flow_key};
use crate::clock::Now;
use crate::frame::Packet;
use crate::io::Io;
use crate::tally::{DropReason, FeedTally};

/// RFC 3550 5.1.
const RTP_HEADER_LEN: usize = 12;
const RTP_VERSION: u8 = 2;
/// RFC 5761 4: the second octets that tell RTCP from RTP.
const RTCP_TYPES: std::ops::RangeInclusive<u8> = 192..=223;

#[repr(C, align(64))]
pub(super) struct FeedState {
    link: Link,
    /// The slot of the flow that it feeds.
    pub(super) flow: u32,
    tally: Arc<FeedTally>,
    header: Option<Template>,
    duplicates: Duplicates,
    pub(super) senders: Box<[Prefix]>,
}

impl Linked for FeedState {
    const HOT_LEN: usize = std::mem::offset_of!(Self, senders);

    #[inline]
    fn link(&self) -> &Link {
        &self.link
    }

    fn link_mut(&mut self) -> &mut Link {
        &mut self.link
    }
}

impl FeedState {
    #[inline]
    fn wrap(&mut self, packet: &mut Packet, now: Now, simd: Simd) -> Result<(), DropReason> {
        let &[_, _, high, low, _, _, _, _, ssrc @ ..] = (packet.bytes())
            .first_chunk::<RTP_HEADER_LEN>()
            .filter(|rtp| rtp[0] >> 6 == RTP_VERSION && !RTCP_TYPES.contains(&rtp[1]))
            .ok_or(DropReason::NotRtp)?;
        let (ssrc, sequence_number) = (u32::from_be_bytes(ssrc), u16::from_be_bytes([high, low]));
        self.tally.count(now.nanos);
        let header = self.header.as_ref().ok_or(DropReason::Unmapped)?;
        if !self.duplicates.admit(ssrc, sequence_number, now.nanos) {
            return Err(DropReason::Duplicate);
        }
        let (frame, payload_start) = packet.with_headroom();
        packet.start = header.wrap(frame, payload_start, sequence_number, simd) as u16;
        Ok(())
    }
}

impl<I: Io> Pipeline<I> {
    /// Adds a validated feed to the flow in the slot `flow`, or changes the one in `slot`.
    pub(crate) fn put_feed(&mut self, slot: u32, flow: u32, feed: &Feed, tally: Arc<FeedTally>) {
        let earlier = self.feeds.remove(slot);
        let state = FeedState {
            link: Link::new(flow_key(&feed.input)),
            flow,
            tally,
            header: feed.inner.as_ref().and_then(|inner| {
                Template::inner(inner.source, inner.destination, inner.dscp, inner.ttl)
            }),
            duplicates: earlier.map(|old| old.duplicates).unwrap_or_default(),
            senders: allowed_senders(&feed.input).collect(),
        };
        self.feeds.insert(slot, state);
    }

    /// Makes what has come to feeds into packets of the flows that they feed.
    #[inline(never)]
    pub(super) fn wrap_fed(&mut self, now: Now) {
        let (feeds, flows) = (self.feeds.view(), self.flows.view());
        for feed in (self.batch.iter()).filter_map(|packet| feeds.get(packet.slot)) {
            flows.prefetch(feed.flow);
            Simd::prefetch(&raw const *feed.tally);
        }
        let feeds = self.feeds.slots_mut();
        for packet in &mut self.batch {
            let Some(Some(feed)) = feeds.get_mut(packet.slot as usize) else {
                continue;
            };
            packet.slot = feed.flow;
            if let Err(reason) = feed.wrap(packet, now, self.egress.simd) {
                let tally = self.flows.tally(packet.slot, &self.tally);
                self.egress.refuse(packet, reason, tally);
            }
        }
    }
}
