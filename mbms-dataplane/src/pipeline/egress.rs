//! The last stage: GTP-U, outer headers and fragments, then the back end.

use std::sync::Arc;

use mbms_wire::{Simd, Sum, Template, ethernet, fragment, gtpu, udp};

use super::flow::FlowState;
use super::table::DROPPED;
use crate::frame::{Frame, HEADROOM, Packet};
use crate::io::socket::SocketRoute;
use crate::io::{Io, Kind, Outcome};
use crate::pool::Pool;
use crate::tally::{DropReason, Tally};
use crate::tap::Taps;

/// Ethernet's least frame, without its FCS. Not every driver pads for AF_XDP.
const LEAST_FRAME_LEN: usize = 60;
const LEAST_HEADERS: usize = ethernet::HEADER_LEN + udp::IPV4_HEADER_LEN + udp::HEADER_LEN;
/// Of those that count towards the MTU.
const MOST_HEADERS: usize = udp::IPV6_HEADER_LEN + udp::HEADER_LEN + gtpu::HEADER_LEN;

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
            simd,
            id: worker as u32,
            id_step: workers.next_power_of_two() as u32,
        }
    }

    /// Hands a finished payload, whose sum is known, to the back end, or counts why not.
    #[inline(always)]
    pub(super) fn send(&mut self, flow: &FlowState, mut packet: Packet, kind: Kind, mut sum: Sum) {
        if let Route::Link {
            ref template,
            port,
            mtu,
        } = flow.route
            && packet.len() >= LEAST_FRAME_LEN - LEAST_HEADERS
            && packet.len() + MOST_HEADERS <= mtu.into()
            && self.io.room(port) > 0
            && !self.taps.is_on()
        {
            if flow.teid != 0 {
                let header = gtpu::header(flow.teid, packet.len() as u16);
                sum = sum + Sum::of(&header);
                packet.prepend(header);
            }
            self.id = self.id.wrapping_add(self.id_step);
            let (frame, payload_start) = packet.with_headroom();
            packet.start = template.wrap_summed(frame, payload_start, self.id as u16, sum) as u16;
            self.io.send_frame(port, packet, kind);
        } else {
            // In parts, or the packet would have to lie in memory on the path above too.
            let Packet {
                frame,
                start,
                end,
                slot,
            } = packet;
            self.send_in_general(flow, frame, (start, end), slot, kind);
        }
    }

    #[inline(never)]
    fn send_in_general(
        &mut self,
        flow: &FlowState,
        frame: Frame,
        (start, end): (u16, u16),
        slot: u32,
        kind: Kind,
    ) {
        let mut packet = Packet {
            frame,
            start,
            end,
            slot,
        };
        if flow.teid != 0 {
            packet.prepend(gtpu::header(flow.teid, packet.len() as u16));
        }
        let sighting = self.taps.leaving(&packet, kind);
        let outcome = self.hand_over(flow, packet, kind);
        if outcome.is_err() {
            kind.settle(&flow.tally, outcome);
        }
        self.taps.publish(sighting, outcome);
    }

    #[inline]
    fn hand_over(&mut self, flow: &FlowState, mut packet: Packet, kind: Kind) -> Outcome {
        let outcome = match flow.route {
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
        self.pool.give(packet.frame);
        outcome
    }

    /// Ends the way of a packet whose drop has been counted.
    pub(super) fn discard(&mut self, packet: Packet, reason: DropReason) {
        self.taps.dropped(&packet, reason);
        self.pool.give(packet.frame);
    }

    /// Counts a packet of the batch as received and dropped.
    #[cold]
    pub(super) fn refuse(&mut self, packet: &mut Packet, reason: DropReason, tally: &Tally) {
        tally.refuse(reason, 1);
        self.taps.dropped(packet, reason);
        packet.slot = DROPPED;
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

    /// Whether the flow's link has so much to send that only its data should be added.
    #[inline]
    pub(super) fn is_busy(&self, flow: &FlowState) -> bool {
        matches!(flow.route, Route::Link { port, .. } if self.io.room(port) < self.io.capacity() / 2)
    }
}

fn padded(mut packet: Packet) -> Packet {
    if packet.len() < LEAST_FRAME_LEN {
        let end = usize::from(packet.start) + LEAST_FRAME_LEN;
        packet.frame.bytes_mut()[packet.end.into()..end].fill(0);
        packet.end = end as u16;
    }
    packet
}
