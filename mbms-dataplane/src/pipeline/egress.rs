//! The last stage: GTP-U, outer headers and fragments, then the back end.

use std::sync::Arc;

use mbms_wire::{Simd, Template, fragment, gtpu};

use super::flow::FlowState;
use crate::clock::Now;
use crate::frame::{HEADROOM, Packet};
use crate::io::socket::SocketRoute;
use crate::io::{Io, Kind, Outcome};
use crate::pool::Pool;
use crate::tally::{DropReason, Tally};
use crate::tap::Taps;

/// Ethernet's least frame, without its FCS. Not every driver pads for AF_XDP.
const LEAST_FRAME_LEN: usize = 60;

/// How a flow's packets leave.
pub(crate) enum Route {
    /// They cannot, for now.
    Blocked,
    /// As frames that we build, on the back end's `port`th interface.
    Link {
        template: Template,
        port: u16,
        mtu: u16,
    },
    /// Through the kernel.
    Socket(Arc<SocketRoute>),
}

/// Where a worker's packets go out.
pub(crate) struct Egress<I> {
    pub(crate) io: I,
    pub(crate) pool: Pool,
    pub(crate) taps: Taps,
    /// The other host of a pair is the one to send.
    pub(super) is_standing_by: bool,
    pub(super) simd: Simd,
    /// The IP identification. Each worker steps through its own share of the values, so that
    /// fragments from two of them cannot be mixed up.
    id: u32,
    id_step: u32,
}

impl<I: Io> Egress<I> {
    pub(crate) fn new(io: I, pool: Pool, simd: Simd, worker: usize, workers: usize) -> Self {
        Self {
            io,
            pool,
            taps: Taps::new(worker),
            is_standing_by: false,
            simd,
            id: worker as u32,
            id_step: workers.next_power_of_two() as u32,
        }
    }

    /// Hands a finished payload to the back end, or counts why not.
    #[inline]
    pub(super) fn send(&mut self, flow: &FlowState, mut packet: Packet, kind: Kind) {
        if flow.teid != 0 {
            packet.prepend(gtpu::header(flow.teid, packet.len() as u16));
        }
        if self.taps.is_on() {
            let sighting = self.taps.leaving(&packet, kind);
            let outcome = self.hand_over_tapped(flow, packet, kind);
            self.taps.publish(sighting, outcome);
        } else {
            _ = self.hand_over(flow, packet, kind);
        }
    }

    /// Keeps a second copy of `hand_over` out of the packet path.
    #[cold]
    fn hand_over_tapped(&mut self, flow: &FlowState, packet: Packet, kind: Kind) -> Outcome {
        self.hand_over(flow, packet, kind)
    }

    #[inline(always)]
    fn hand_over(&mut self, flow: &FlowState, mut packet: Packet, kind: Kind) -> Outcome {
        let outcome = match flow.route {
            _ if self.is_standing_by => Err(DropReason::StandingBy),
            Route::Link {
                ref template,
                port,
                mtu,
            } => {
                self.id = self.id.wrapping_add(self.id_step);
                let (frame, payload_start) = packet.with_headroom();
                packet.start =
                    template.wrap(frame, payload_start, self.id as u16, self.simd) as u16;
                if packet.len() - template.link_len() > mtu.into() {
                    self.send_fragments(&packet, template.link_len(), port, mtu, kind)
                } else if self.io.room(port) == 0 {
                    Err(DropReason::TxFull)
                } else {
                    self.io.send_frame(port, padded(packet), kind);
                    return Ok(());
                }
            }
            Route::Socket(ref route) => {
                self.io.send_datagram(route, packet, kind);
                return Ok(());
            }
            Route::Blocked => Err(DropReason::NoNextHop),
        };
        if outcome.is_err() {
            kind.settle(&flow.tally, outcome);
        }
        self.pool.give(packet.frame);
        outcome
    }

    /// Ends the way of a packet whose drop has been counted.
    pub(super) fn discard(&mut self, packet: Packet, reason: DropReason) {
        self.taps.dropped(&packet, reason);
        self.pool.give(packet.frame);
    }

    /// Counts a packet as received and dropped, and ends its way.
    pub(super) fn refuse(&mut self, packet: Packet, reason: DropReason, tally: &Tally) {
        tally.refuse(reason, 1);
        self.discard(packet, reason);
    }

    /// Sends all fragments or none.
    #[cold]
    fn send_fragments(
        &mut self,
        whole: &Packet,
        link_len: usize,
        port: u16,
        mtu: u16,
        kind: Kind,
    ) -> Result<(), DropReason> {
        let fragments = fragment::split(whole.bytes(), link_len, mtu.into(), self.id);
        let count = fragments.len();
        if self.io.room(port) < count {
            return Err(DropReason::TxFull);
        } else if !self.pool.reserve(count) {
            return Err(DropReason::TxNoFrame);
        }
        for (index, fragment) in fragments.enumerate() {
            let mut frame = self.pool.take().expect("the frames were reserved");
            let len = fragment.write(&mut frame.bytes_mut()[HEADROOM..]);
            let kind = if index + 1 == count {
                kind
            } else {
                Kind::Fragment
            };
            self.io
                .send_frame(port, padded(Packet::new(frame, len, whole.slot)), kind);
        }
        Ok(())
    }

    /// Closes each of the flow's sequences that has ended.
    #[inline]
    pub(super) fn close_ended(&mut self, flow: &mut FlowState, slot: u32, now: Now) {
        while flow
            .sequencer
            .as_ref()
            .is_some_and(|sequencer| sequencer.has_ended(now))
        {
            self.send_closing(flow, slot);
            flow.sequencer
                .iter_mut()
                .for_each(|sequencer| sequencer.advance(now));
        }
    }

    /// Sends the closing PDU of the flow's open sequence, and its repeats.
    pub(super) fn send_closing(&mut self, flow: &FlowState, slot: u32) {
        let Some(sequencer) = flow.sequencer.as_ref().filter(|_| !self.is_standing_by) else {
            return;
        };
        for _ in 0..sequencer.closing_copies {
            match self.pool.take() {
                Some(mut frame) => {
                    let len =
                        sequencer.write_closing(&mut frame.bytes_mut()[HEADROOM..], self.simd);
                    self.send(flow, Packet::new(frame, len, slot), Kind::Closing);
                }
                None => Kind::Closing.settle(&flow.tally, Err(DropReason::TxNoFrame)),
            }
        }
    }

    /// Whether the flow's link has so much to send that only its data should be added.
    #[inline]
    pub(super) fn is_busy(&self, flow: &FlowState) -> bool {
        matches!(flow.route, Route::Link { port, .. } if self.io.room(port) < self.io.capacity() / 2)
    }
}

#[inline]
fn padded(mut packet: Packet) -> Packet {
    if packet.len() < LEAST_FRAME_LEN {
        let end = usize::from(packet.start) + LEAST_FRAME_LEN;
        packet.frame.bytes_mut()[packet.end.into()..end].fill(0);
        packet.end = end as u16;
    }
    packet
}
