//! The first stages: from frames and datagrams to payloads that have a flow and may enter it.

use std::net::{Ipv6Addr, SocketAddr};

use mbms_wire::udp::{self, Datagram};
use mbms_wire::xdp::{Address, FlowKey};
use mbms_wire::{Simd, ethernet};

use super::Pipeline;
use super::egress::Route;
use super::feed::FeedState;
use super::flow::FlowState;
use super::table::{Linked, NO_SLOT, Table};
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

#[inline]
fn key_of(datagram: &Datagram<'_>) -> FlowKey {
    let (address, port) = datagram.destination_key();
    let source_port = if address.is_multicast() {
        datagram.source().port()
    } else {
        0
    };
    FlowKey {
        address,
        port: port.into(),
        source_port: source_port.into(),
    }
}

/// Checks a frame and narrows it to its UDP payload. `key` is set as soon as it is known.
#[inline]
fn unwrap(packet: &mut Packet, key: &mut FlowKey, simd: Simd) -> Result<(), udp::Error> {
    let frame = packet.bytes();
    let ip_offset = ethernet::ip_offset(frame).ok_or(udp::Error::Malformed)?;
    let datagram = Datagram::parse(&frame[ip_offset..])?;
    *key = key_of(&datagram);
    datagram.verify(simd)?;

    let (header_len, payload_len) = (ip_offset + datagram.header_len(), datagram.payload().len());
    packet.start += header_len as u16;
    packet.end = packet.start + payload_len as u16;
    Ok(())
}

impl<I: Io> Pipeline<I> {
    /// Takes frames, whose senders the classifier has checked, into the batch or to their feeds.
    #[inline]
    pub(super) fn parse_frames(&mut self) {
        for packet in &self.arrivals.frames {
            let first = packet.bytes().as_ptr();
            (0..3).for_each(|line| Simd::prefetch(first.wrapping_add(64 * line)));
        }
        for mut packet in self.arrivals.frames.drain(..) {
            let mut key = FlowKey::default();
            if let Err(error) = unwrap(&mut packet, &mut key, self.egress.simd) {
                let is_unfinished = error == udp::Error::UnfinishedChecksum;
                self.tally.unfinished_checksums.add(is_unfinished.into());
                let slot = flow_of(&key, &self.flows, &self.feeds);
                let tally = self.flows.tally(slot, &self.tally);
                self.egress.refuse(packet, reason(error), tally);
                continue;
            }
            packet.slot = self.flows.guess(&key);
            if packet.slot == NO_SLOT {
                packet.slot = self.feeds.guess(&key);
                self.feeds.prefetch(packet.slot);
            } else {
                self.flows.prefetch(packet.slot);
            }
            self.parsed.push((packet, key));
        }
        for (mut packet, key) in self.parsed.drain(..) {
            let is_fed = !self.flows.holds(packet.slot, &key)
                && (self.feeds.holds(packet.slot, &key) || {
                    let feed = self.feeds.find(&key);
                    packet.slot = match feed {
                        NO_SLOT => self.flows.find(&key),
                        feed => feed,
                    };
                    feed != NO_SLOT
                });
            match is_fed {
                true => self.fed.push(packet),
                false => self.batch.push(packet),
            }
        }
    }

    /// Does the same with datagrams from sockets, after the checks that the classifier would make.
    #[inline]
    pub(super) fn check_datagrams(&mut self) {
        for (packet, source) in self.arrivals.datagrams.drain(..) {
            let (senders, flow, next) = if let Some(flow) = self.flows.get(packet.slot) {
                if ![0, source.port().into()].contains(&flow.link().key.source_port) {
                    // Every socket in a group gets a copy, and this one is another flow's.
                    self.egress.taps.forget(&packet);
                    self.egress.pool.give(packet.frame);
                    continue;
                }
                (&flow.senders, packet.slot, &mut self.batch)
            } else if let Some(feed) = self.feeds.get(packet.slot) {
                (&feed.senders, feed.flow, &mut self.fed)
            } else {
                let tally = &self.tally.flowless;
                self.egress.refuse(packet, DropReason::NoFlow, tally);
                continue;
            };
            let sender = Address::from(source.ip());
            if senders.iter().any(|prefix| prefix.contains(sender)) {
                next.push(packet);
            } else {
                let tally = self.flows.tally(flow, &self.tally);
                self.egress
                    .refuse(packet, DropReason::SenderNotAllowed, tally);
            }
        }
    }

    /// Leaves in the batch only what can be sent on now.
    #[inline]
    pub(super) fn admit(&mut self, now: Now) {
        let is_unfit = |packet: &mut Packet| {
            let Some(flow) = self.flows.get(packet.slot) else {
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
            let reason = match self.flows.get(packet.slot) {
                None => DropReason::NoFlow,
                Some(_) if packet.len() == 0 => DropReason::Empty,
                Some(flow) if packet.len() > flow.max_payload.into() => DropReason::Oversized,
                Some(_) if self.egress.is_standing_by => DropReason::StandingBy,
                Some(flow) => {
                    flow.tally.received.add(1);
                    self.waiting
                        .add(packet, now.nanos, &mut self.flows, &mut self.egress);
                    continue;
                }
            };
            let tally = self.flows.tally(packet.slot, &self.tally);
            self.egress.refuse(packet, reason, tally);
        }
    }

    /// Shows the taps what has arrived, before any stage changes it.
    #[cold]
    pub(super) fn show_arrivals(&mut self) {
        let taps = &mut self.egress.taps;
        for packet in &self.arrivals.frames {
            let ip = ethernet::ip_offset(packet.bytes()).map(|offset| &packet.bytes()[offset..]);
            let datagram = ip.and_then(|ip| Datagram::parse(ip).ok());
            let flow = |datagram| flow_of(&key_of(datagram), &self.flows, &self.feeds);
            let slot = datagram.as_ref().map_or(NO_SLOT, flow);
            let input = datagram.map(|it| (it.source(), it.destination(), it.payload()));
            taps.arrived(packet, slot, input);
        }
        for (packet, source) in &self.arrivals.datagrams {
            let (slot, link) = match self.feeds.get(packet.slot) {
                Some(feed) => (feed.flow, Some(feed.link())),
                None => (packet.slot, self.flows.get(packet.slot).map(Linked::link)),
            };
            let input = link.map(|link| (*source, destination_of(&link.key), packet.bytes()));
            taps.arrived(packet, slot, input);
        }
    }
}

/// The slot of the flow that takes this key, itself or by a feed.
fn flow_of(key: &FlowKey, flows: &Table<FlowState>, feeds: &Table<FeedState>) -> u32 {
    let feed = feeds.get(feeds.find(key));
    feed.map_or_else(|| flows.find(key), |feed| feed.flow)
}

fn destination_of(key: &FlowKey) -> SocketAddr {
    let [high, low] = key.address.0.map(u64::from_be);
    let ip = Ipv6Addr::from_bits(u128::from(high) << 64 | u128::from(low));
    SocketAddr::new(ip.to_canonical(), key.port as u16)
}
