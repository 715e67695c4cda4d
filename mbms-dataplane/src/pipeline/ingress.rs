//! The first stages: from frames and datagrams to payloads that have a flow and may enter it.

use mbms_wire::udp::{self, Datagram};
use mbms_wire::xdp::{Address, FlowKey};
use mbms_wire::{Simd, ethernet};

use super::Pipeline;
use super::egress::Route;
use super::table::NO_SLOT;
use crate::clock::Now;
use crate::frame::Packet;
use crate::io::Io;
use crate::tally::DropReason;

fn reason(error: udp::Error) -> DropReason {
    match error {
        udp::Error::Truncated => DropReason::Truncated,
        udp::Error::Malformed | udp::Error::Fragment | udp::Error::NotUdp => DropReason::Malformed,
        udp::Error::IpChecksum => DropReason::IpChecksum,
        udp::Error::Checksum => DropReason::UdpChecksum,
        udp::Error::UnfinishedChecksum => DropReason::UdpChecksumUnfinished,
    }
}

/// Checks a frame and narrows it to its UDP payload. `key` is set as soon as it is known.
#[inline]
fn unwrap(packet: &mut Packet, key: &mut FlowKey, simd: Simd) -> Result<(), udp::Error> {
    let frame = packet.bytes();
    let ip_offset = ethernet::ip_offset(frame).ok_or(udp::Error::Malformed)?;
    let datagram = Datagram::parse(&frame[ip_offset..])?;
    let (address, port) = datagram.destination_key();
    let source_port = if address.is_multicast() {
        datagram.source().port()
    } else {
        0
    };
    *key = FlowKey {
        address,
        port: port.into(),
        source_port: source_port.into(),
    };
    datagram.verify(simd)?;

    let (header_len, payload_len) = (ip_offset + datagram.header_len(), datagram.payload().len());
    packet.start += header_len as u16;
    packet.end = packet.start + payload_len as u16;
    Ok(())
}

impl<I: Io> Pipeline<I> {
    /// Takes frames, whose senders the classifier has checked, into the batch.
    #[inline]
    pub(super) fn parse_frames(&mut self) {
        for packet in &self.arrivals.frames {
            let first = packet.bytes().as_ptr();
            (0..3).for_each(|line| Simd::prefetch(first.wrapping_add(64 * line)));
        }
        for mut packet in self.arrivals.frames.drain(..) {
            let mut key = FlowKey::default();
            match unwrap(&mut packet, &mut key, self.egress.simd) {
                Ok(()) => {
                    packet.slot = self.table.guess(&key);
                    self.table.prefetch(packet.slot);
                    self.keys.push(key);
                    self.batch.push(packet);
                }
                Err(error) => {
                    let flow = self.table.get(self.table.find(&key));
                    flow.map_or(&self.tally.flowless, |flow| &flow.tally)
                        .refuse(reason(error), 1);
                    self.tally
                        .unfinished_checksums
                        .add((error == udp::Error::UnfinishedChecksum).into());
                    self.egress.pool.give(packet.frame);
                }
            }
        }
        for (packet, key) in self.batch.iter_mut().zip(&self.keys) {
            if self
                .table
                .get(packet.slot)
                .is_none_or(|flow| flow.key != *key)
            {
                packet.slot = self.table.find(key);
            }
        }
        self.keys.clear();
    }

    /// Takes datagrams from the flows' sockets into the batch, after the classifier's checks.
    #[inline]
    pub(super) fn check_datagrams(&mut self) {
        for (packet, source) in self.arrivals.datagrams.drain(..) {
            let Some(flow) = self.table.get(packet.slot) else {
                self.batch.push(Packet {
                    slot: NO_SLOT,
                    ..packet
                });
                continue;
            };
            let sender = Address::from(source.ip());
            if ![0, source.port().into()].contains(&flow.key.source_port) {
                // Every socket in a group gets a copy, and this one is another flow's.
                self.egress.pool.give(packet.frame);
            } else if flow.senders.iter().any(|prefix| prefix.contains(sender)) {
                self.batch.push(packet);
            } else {
                flow.tally.refuse(DropReason::SenderNotAllowed, 1);
                self.egress.pool.give(packet.frame);
            }
        }
    }

    /// Leaves in the batch only what can be sent on now.
    #[inline]
    pub(super) fn admit(&mut self, now: Now) {
        let is_unfit = |packet: &mut Packet| {
            let Some(flow) = self.table.get(packet.slot) else {
                return true;
            };
            Simd::prefetch(&raw const *flow.tally);
            if let Some(channel) = &flow.channel {
                channel.compressor.prefetch(packet.bytes());
            }
            !(1..=flow.max_payload.into()).contains(&packet.len())
                || matches!(flow.route, Route::Blocked)
        };
        self.rejected.extend(self.batch.extract_if(.., is_unfit));

        for packet in self.rejected.drain(..) {
            match self.table.get(packet.slot) {
                None => self.tally.flowless.refuse(DropReason::NoFlow, 1),
                Some(flow) if packet.len() == 0 => flow.tally.refuse(DropReason::Empty, 1),
                Some(flow) if packet.len() > flow.max_payload.into() => {
                    flow.tally.refuse(DropReason::Oversized, 1)
                }
                Some(flow) => {
                    flow.tally.received.add(1);
                    self.waiting
                        .add(packet, now.nanos, &mut self.table, &mut self.egress.pool);
                    continue;
                }
            }
            self.egress.pool.give(packet.frame);
        }
    }
}
