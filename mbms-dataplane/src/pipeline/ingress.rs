//! The first stages: from frames and datagrams to payloads that have a flow and may enter it.

use std::net::{Ipv6Addr, SocketAddr};

use mbms_wire::udp::{self, Datagram, Plain};
use mbms_wire::xdp::{Address, FlowKey, Prefix};
use mbms_wire::{Simd, ethernet};

use super::Pipeline;
use super::egress::Route;
use super::feed::FeedState;
use super::flow::FlowState;
use super::table::{DROPPED, Linked, NO_SLOT, Table};
use crate::clock::Now;
use crate::frame::{HEADROOM, Packet};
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
#[inline(never)]
fn unwrap(packet: &mut Packet, key: &mut FlowKey, simd: Simd) -> Result<(), udp::Error> {
    *key = FlowKey::default();
    let ip_offset = ethernet::ip_offset(packet.bytes()).ok_or(udp::Error::Malformed)?;
    if let Some(plain) = unwrap_plain(packet, ip_offset, simd) {
        *key = plain;
        return Ok(());
    }
    let datagram = Datagram::parse(&packet.bytes()[ip_offset..])?;
    *key = key_of(&datagram);
    datagram.verify(simd)?;
    packet.narrow(ip_offset + datagram.header_len(), datagram.payload().len());
    Ok(())
}

/// The same for an intact frame of the usual form, and nothing for any other.
#[inline(always)]
fn unwrap_plain(packet: &mut Packet, ip_offset: usize, simd: Simd) -> Option<FlowKey> {
    let (frame, start) = packet.with_headroom();
    let plain = Plain::check(frame, start + ip_offset, simd)?;
    packet.narrow(ip_offset + Plain::HEADER_LEN, plain.payload_len);
    Some(FlowKey {
        address: Address::v4(plain.destination),
        port: plain.port.into(),
        source_port: 0,
    })
}

/// With the frame's place and its lack of a tag known, every offset is a constant.
#[inline(always)]
fn unwrap_untagged(packet: &mut Packet, simd: Simd) -> Option<FlowKey> {
    if usize::from(packet.start) != HEADROOM || !ethernet::is_untagged_ipv4(packet.bytes()) {
        return None;
    }
    unwrap_plain(packet, ethernet::HEADER_LEN, simd)
}

impl<I: Io> Pipeline<I> {
    /// Checks the frames of the batch, whose senders the classifier has checked, and gives each the
    /// slot of its flow or feed.
    #[inline(never)]
    pub(super) fn parse_frames(&mut self) {
        (self.batch.iter().skip(self.fetched)).for_each(|packet| packet.frame.prefetch_arrival());

        let (flows, feeds) = (self.flows.view(), self.feeds.view());
        self.egress.simd.run(
            #[inline(always)]
            |simd| {
                for (packet, key) in self.batch.iter_mut().zip(&mut self.keys) {
                    if let Some(plain) = unwrap_untagged(packet, simd) {
                        *key = plain;
                    } else if let Err(error) = unwrap(packet, key, simd) {
                        let is_unfinished = error == udp::Error::UnfinishedChecksum;
                        self.tally.unfinished_checksums.add(is_unfinished.into());
                        let slot = flow_of(key, &self.flows, &self.feeds);
                        let tally = self.flows.tally(slot, &self.tally);
                        self.egress.refuse(packet, reason(error), tally);
                        continue;
                    }
                    packet.slot = flows.guess(key);
                    if packet.slot == NO_SLOT {
                        packet.slot = feeds.guess(key);
                        feeds.prefetch(packet.slot);
                    } else {
                        flows.prefetch(packet.slot);
                    }
                }
            },
        );
        for (packet, key) in self.batch.iter_mut().zip(&self.keys) {
            let slot = packet.slot;
            if !(flows.holds(slot, key) || feeds.holds(slot, key) || slot == DROPPED) {
                packet.slot = match self.feeds.find(key) {
                    NO_SLOT => self.flows.find(key),
                    feed => feed,
                };
            }
        }
    }

    /// Adds datagrams from sockets, after the checks that the classifier would make.
    #[inline]
    pub(super) fn check_datagrams(&mut self) {
        for (mut packet, source) in self.arrivals.datagrams.drain(..) {
            let sender = Address::from(source.ip());
            let allows = |senders: &[Prefix]| senders.iter().any(|net| net.contains(sender));
            let mut refuser = None;
            if let Some(flow) = self.flows.get(packet.slot) {
                if ![0, source.port().into()].contains(&flow.link().key.source_port) {
                    // Every socket in a group gets a copy, and this one is another flow's.
                    self.egress.taps.forget(&packet);
                    packet.slot = DROPPED;
                } else if !allows(&flow.senders) {
                    refuser = Some(packet.slot);
                }
            } else if let Some(feed) = self.feeds.get(packet.slot) {
                refuser = (!allows(&feed.senders)).then_some(feed.flow);
            }
            if let Some(slot) = refuser {
                let tally = self.flows.tally(slot, &self.tally);
                (self.egress).refuse(&mut packet, DropReason::SenderNotAllowed, tally);
            }
            self.batch.push(packet);
        }
    }

    /// Drops or sets aside what cannot be sent on now, and notes whose sequence has ended.
    #[inline(never)]
    pub(super) fn admit(&mut self, now: Now) {
        let flows = self.flows.view();
        let mut are_all_fit = !self.is_standing_by;
        for packet in &self.batch {
            let Some(flow) = flows.get(packet.slot) else {
                are_all_fit &= packet.slot == DROPPED;
                continue;
            };
            Simd::prefetch(&raw const *flow.tally);
            if let Some(channel) = flow.channel() {
                channel.compressor.prefetch(packet.bytes());
            }
            if flow.has_ended(now) {
                self.ended.push(packet.slot);
            }
            are_all_fit &= flow.takes(packet.len()) && !matches!(flow.route, Route::Blocked);
        }
        if !are_all_fit {
            self.turn_away(now);
        }
    }

    #[cold]
    fn turn_away(&mut self, now: Now) {
        let must_wait = |packet: &mut Packet| {
            let reason = match self.flows.get(packet.slot) {
                None if packet.slot == DROPPED => return false,
                None => DropReason::NoFlow,
                Some(_) if packet.len() == 0 => DropReason::Empty,
                Some(flow) if !flow.takes(packet.len()) => DropReason::Oversized,
                Some(_) if self.is_standing_by => DropReason::StandingBy,
                Some(flow) if matches!(flow.route, Route::Blocked) => {
                    flow.tally.received.add(1);
                    return true;
                }
                Some(_) => return false,
            };
            let tally = self.flows.tally(packet.slot, &self.tally);
            self.egress.refuse(packet, reason, tally);
            false
        };
        self.blocked.extend(self.batch.extract_if(.., must_wait));
        for packet in self.blocked.drain(..) {
            (self.waiting).add(packet, now.nanos, &mut self.flows, &mut self.egress);
        }
    }

    /// Shows the taps what has arrived, before any stage changes it.
    #[cold]
    pub(super) fn show_arrivals(&mut self) {
        let taps = &mut self.egress.taps;
        for packet in &self.batch {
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
