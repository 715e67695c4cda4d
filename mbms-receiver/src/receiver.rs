//! Sorts datagrams into bearers, and takes each through the checker and a decompressor.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use etherparse::{IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice};
use mbms_rohc::{
    ConfigError, DecompressError, Decompressor, DecompressorConfig, Restored, Version,
};
use mbms_wire::sync::{self, Body, Pdu};
use mbms_wire::{Simd, gtpu};

use crate::checker::Checker;
use crate::{BearerId, BearerReport, ClientCounters, Ignored, Report, Timing};

/// The most bearers that a receiver follows.
pub const MAX_BEARERS: usize = 16_384;

/// The interface that datagrams come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layer {
    /// SYNC in UDP.
    SgiMb,
    /// SYNC in GTP-U in UDP.
    M1,
}

/// What to receive, and how to read it: start from `default`, then set fields.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// Without one, what goes to port 2152 is M1 and the rest SGi-mb.
    pub layer: Option<Layer>,
    /// The senders to take; all if empty.
    pub sources: Vec<IpAddr>,
    /// The destination ports to take; all if empty.
    pub ports: Vec<RangeInclusive<u16>>,
    /// The TEIDs to take; all if empty.
    pub teids: Vec<u32>,
    /// The bearers' SYNC timing.
    pub timing: Timing,
    /// The family that profiles 1 and 2 on the wire belong to.
    pub rohc_version: Version,
    /// MAX_CID.
    pub max_cid: u16,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            layer: None,
            sources: Vec::new(),
            ports: Vec::new(),
            teids: Vec::new(),
            timing: Timing::default(),
            rohc_version: Version::V1,
            max_cid: 15,
        }
    }
}

/// A UDP datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Arrival<'a> {
    /// When it arrived, counted from 1970.
    pub time: Duration,
    /// Who sent it.
    pub source: IpAddr,
    /// Where to.
    pub destination: SocketAddr,
    /// What follows the UDP header.
    pub payload: &'a [u8],
}

/// An IP packet as a client gets it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery<'a> {
    /// Its bearer.
    pub bearer: BearerId,
    /// When its PDU arrived, counted from 1970.
    pub time: Duration,
    /// The packet.
    pub packet: &'a [u8],
    /// Its size on the bearer.
    pub octets_on_air: usize,
}

/// An eNB and a client for every bearer that shows up.
#[derive(Debug)]
pub struct Receiver {
    settings: Settings,
    simd: Simd,
    fresh_decompressor: Decompressor<Duration>,
    bearers: BTreeMap<BearerId, Bearer>,
    ignored: Ignored,
}

#[derive(Debug)]
struct Bearer {
    checker: Checker<Duration>,
    client: Client,
}

impl Receiver {
    /// A receiver without bearers.
    pub fn new(settings: Settings) -> Result<Self, ConfigError> {
        let config = DecompressorConfig::new(settings.rohc_version, settings.max_cid);
        Ok(Self {
            settings,
            simd: Simd::detect(),
            fresh_decompressor: Decompressor::new(config)?,
            bearers: BTreeMap::new(),
            ignored: Ignored::default(),
        })
    }

    /// Follows an announcement. If MAX_CID changes, every bearer waits for full headers again.
    pub fn set_max_cid(&mut self, max_cid: u16) -> Result<(), ConfigError> {
        if max_cid != self.settings.max_cid {
            let config = DecompressorConfig::new(self.settings.rohc_version, max_cid);
            self.fresh_decompressor = Decompressor::new(config)?;
            self.settings.max_cid = max_cid;
            for bearer in self.bearers.values_mut() {
                bearer.client.decompressor = self.fresh_decompressor.clone();
            }
        }
        Ok(())
    }

    /// Takes a datagram. Packets go to `deliver` in this call, or later if they wait for a gap to
    /// fill or for the decompressor's confirmation.
    pub fn receive(&mut self, arrival: &Arrival<'_>, mut deliver: impl FnMut(Delivery<'_>)) {
        let Some((id, pdu)) = self.identify(arrival) else {
            return;
        };
        let parsed = Pdu::parse(pdu, self.simd);
        let is_full = self.bearers.len() >= MAX_BEARERS;
        let Bearer { checker, client } = match self.bearers.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(_) if !is_surely_sync(&parsed, pdu) => return self.ignored.not_sync += 1,
            Entry::Vacant(_) if is_full => return self.ignored.too_many_bearers += 1,
            Entry::Vacant(place) => place.insert(Bearer {
                checker: Checker::new(self.settings.timing),
                client: Client::new(id, self.fresh_decompressor.clone()),
            }),
        };
        let now = self.settings.timing.since_epoch(arrival.time);
        let pass_on = &mut |time, payload: &[u8]| client.take(time, payload, &mut deliver);
        checker.receive(parsed, now, arrival.time, pass_on);
    }

    fn identify<'a>(&mut self, arrival: &Arrival<'a>) -> Option<(BearerId, &'a [u8])> {
        fn allows<T>(list: &[T], is_match: impl FnMut(&T) -> bool) -> bool {
            list.is_empty() || list.iter().any(is_match)
        }
        let (settings, port) = (&self.settings, arrival.destination.port());
        if !allows(&settings.sources, |&source| source == arrival.source)
            || !allows(&settings.ports, |ports| ports.contains(&port))
        {
            self.ignored.filtered += 1;
            return None;
        }
        let is_m1 = (settings.layer).map_or(port == gtpu::PORT, |layer| layer == Layer::M1);
        let (teid, pdu) = match is_m1.then(|| gtpu::parse(arrival.payload)) {
            None => (None, arrival.payload),
            Some(Ok((teid, pdu))) => (Some(teid), pdu),
            Some(Err(_)) => {
                self.ignored.not_gtpu += 1;
                return None;
            }
        };
        if !allows(&settings.teids, |&wanted| Some(wanted) == teid) {
            self.ignored.filtered += 1;
            return None;
        }
        let id = BearerId {
            destination: arrival.destination,
            source: arrival.source,
            teid,
        };
        Some((id, pdu))
    }

    /// Lets time pass, so that nothing waits for ever on a bearer that has fallen silent.
    pub fn advance(&mut self, time: Duration, mut deliver: impl FnMut(Delivery<'_>)) {
        let now = self.settings.timing.since_epoch(time);
        for Bearer { checker, client } in self.bearers.values_mut() {
            let pass_on = &mut |time, payload: &[u8]| client.take(time, payload, &mut deliver);
            checker.advance(now, pass_on);
            let report = outcomes(client.id, &mut client.counters, &mut deliver);
            client.decompressor.expire(nanos(time), report);
        }
    }

    /// Delivers what still waits, and reports.
    pub fn finish(self, mut deliver: impl FnMut(Delivery<'_>)) -> Report {
        let bearers = self.bearers.into_iter().map(|(id, mut bearer)| {
            let Bearer { checker, client } = &mut bearer;
            checker.finish(&mut |time, payload| client.take(time, payload, &mut deliver));
            (client.decompressor).flush(outcomes(id, &mut client.counters, &mut deliver));
            BearerReport {
                id,
                sync: checker.counters().clone(),
                client: bearer.client.counters,
            }
        });
        Report {
            bearers: bearers.collect(),
            ignored: self.ignored,
        }
    }
}

/// A type 0 PDU has only six bits of CRC, which other traffic in a capture would soon match.
fn is_surely_sync(parsed: &Result<Pdu<'_>, sync::Error>, bytes: &[u8]) -> bool {
    parsed.is_ok_and(|pdu| match pdu.body {
        Body::Closing(_, None) => bytes.len() <= sync::TYPE0_LEN + 4,
        _ => true,
    })
}

/// One bearer's decompressor.
#[derive(Debug)]
struct Client {
    id: BearerId,
    decompressor: Decompressor<Duration>,
    /// The latest arrival. Payloads that were put back in order come with earlier ones.
    clock: Duration,
    counters: ClientCounters,
}

impl Client {
    fn new(id: BearerId, decompressor: Decompressor<Duration>) -> Self {
        Self {
            id,
            decompressor,
            clock: Duration::ZERO,
            counters: ClientCounters::default(),
        }
    }

    fn take(&mut self, time: Duration, payload: &[u8], deliver: &mut impl FnMut(Delivery<'_>)) {
        // No signalling tells us whether the bearer uses ROHC, and it can change at any time. A
        // whole IP packet is the same to a client either way: profile 0x0000 sends it so too.
        if is_whole_ip_packet(payload) {
            self.counters.restored += 1;
            self.counters.plain += 1;
            let (bearer, packet) = (self.id, payload);
            return deliver(Delivery {
                bearer,
                time,
                packet,
                octets_on_air: packet.len(),
            });
        }
        self.clock = self.clock.max(time);
        let report = outcomes(self.id, &mut self.counters, deliver);
        (self.decompressor).decompress(payload, nanos(self.clock), time, report);
    }
}

/// The callback for a decompressor.
fn outcomes(
    bearer: BearerId,
    counters: &mut ClientCounters,
    deliver: &mut impl FnMut(Delivery<'_>),
) -> impl FnMut(Duration, Result<Restored<'_>, DecompressError>) {
    move |time, outcome| match outcome {
        Ok(restored) => {
            counters.restored += 1;
            *(counters.profiles.entry(restored.profile.to_string())).or_default() += 1;
            *(counters.packet_types.entry(restored.packet_type.name())).or_default() += 1;
            counters.rohc_header_octets += restored.header_in as u64;
            counters.restored_header_octets += restored.header_out as u64;
            let packet = restored.packet;
            deliver(Delivery {
                bearer,
                time,
                packet,
                octets_on_air: packet.len() + restored.header_in - restored.header_out,
            });
        }
        Err(error) => *counters.failed.entry(error.name()).or_default() += 1,
    }
}

/// A compressed packet can begin like IP by chance, so this asks for more than the first octets.
fn is_whole_ip_packet(bytes: &[u8]) -> bool {
    if let Ok(ip) = Ipv4HeaderSlice::from_slice(bytes) {
        return usize::from(ip.total_len()) == bytes.len()
            && ip.to_header().calc_header_checksum() == ip.header_checksum();
    }
    // IPv6 has no checksum of its own: ask for a usual next header, and UDP's length too.
    Ipv6HeaderSlice::from_slice(bytes).is_ok_and(|ip| {
        let length = ip.payload_length();
        ip.header_len() + usize::from(length) == bytes.len()
            && match ip.next_header() {
                IpNumber::UDP => bytes.get(44..46) == Some(&length.to_be_bytes()),
                IpNumber::IPV6_FRAGMENTATION_HEADER | IpNumber::IPV6_ICMP | IpNumber::TCP => true,
                _ => false,
            }
    })
}

fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}
