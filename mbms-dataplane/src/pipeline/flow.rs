//! A flow as its worker holds it.

use std::sync::Arc;

use mbms_api::{Flow, Input, Rohc, SyncSettings};
use mbms_rohc::CompressorConfig;
use mbms_wire::xdp::{FlowKey, Prefix};

use super::channel::Channel;
use super::egress::Route;
use super::policer::Policer;
use super::sequencer::Sequencer;
use super::table::{CACHE_LINE, Link, Linked, Table};
use crate::clock::Now;
use crate::tally::{Tally, WorkerTally};

/// The longest user packet, with room for what ROHC upstream may add to 1500 octets.
const MAX_USER_PACKET: u16 = 1536;
/// The longest payload of a flow that neither compresses nor adds SYNC, and so may carry both.
const MAX_SYNC_PDU: u16 = 1600;
/// The policer lets two MSPs' worth through at once, since packets may arrive bunched by MSP and
/// late. Shorter MSPs, and flows without SYNC, count as this one.
const LEAST_BURST_MSP_MS: u32 = 80;

pub(crate) fn flow_key(input: &Input) -> FlowKey {
    FlowKey {
        address: input.address.ip().into(),
        port: input.address.port().into(),
        source_port: input.source_port.unwrap_or(0).into(),
    }
}

/// Without those of the other IP version: `::/0` holds the form in which IPv4 is compared.
pub(crate) fn allowed_senders(input: &Input) -> impl Iterator<Item = Prefix> {
    input
        .senders
        .iter()
        .filter(|net| net.addr().is_ipv4() == input.address.is_ipv4())
        .map(|net| Prefix::new(net.addr(), net.prefix_len()))
}

/// In the order in which a packet needs the fields, with those last that it seldom needs.
#[repr(C, align(64))]
pub(super) struct FlowState {
    link: Link,
    pub(super) tally: Arc<Tally>,
    max_payload: u16,
    compresses: bool,
    /// 0, which is no valid TEID, stands for no GTP-U.
    pub(super) teid: u32,
    pub(super) policer: Option<Policer>,
    pub(super) route: Route,
    pub(super) sequencer: Option<Sequencer>,
    /// Unless it `compresses`, an unused one: an `Option` would keep its tag in another cache line.
    channel: Channel,
    /// How many of its packets wait for the next hop.
    pub(super) waiting: u16,
    pub(super) senders: Box<[Prefix]>,
    pub(super) sync: Option<SyncSettings>,
}

impl FlowState {
    /// Takes over all state of `earlier` that the change leaves valid. `flow` has been validated.
    pub(super) fn new(
        flow: &Flow,
        tally: Arc<Tally>,
        earlier: Option<Self>,
        rohc: &CompressorConfig,
        now: Now,
    ) -> Self {
        let (route, waiting, policer, sequencer, channel) = match earlier {
            // The compressor counts MSPs with the sequencer, so the two restart together.
            Some(old) if old.sync == flow.sync => (
                old.route,
                old.waiting,
                old.policer,
                old.sequencer,
                old.compresses.then_some(old.channel),
            ),
            Some(old) => (old.route, old.waiting, old.policer, None, None),
            None => (Route::Blocked, 0, None, None, None),
        };
        let msp_ms = flow.sync.as_ref().map(|sync| sync.msp_ms);
        let burst_ms = 2 * msp_ms.unwrap_or(0).max(LEAST_BURST_MSP_MS);
        let takes_user_packets = flow.rohc.is_some() || flow.sync.is_some();
        Self {
            link: Link::new(flow_key(&flow.input)),
            tally,
            max_payload: if takes_user_packets {
                MAX_USER_PACKET
            } else {
                MAX_SYNC_PDU
            },
            waiting,
            teid: flow.teid.unwrap_or(0),
            policer: flow.max_bit_rate.map(|rate| {
                Policer::new(rate, burst_ms, MAX_SYNC_PDU.into()).continuing(policer.as_ref())
            }),
            route,
            sequencer: sequencer.or_else(|| Some(Sequencer::new(flow.sync.as_ref()?, now))),
            compresses: flow.rohc.is_some(),
            channel: match &flow.rohc {
                Some(settings) => Channel::new(settings, msp_ms, rohc, channel),
                None => Channel::new(&Rohc::new(0, Vec::new()), None, rohc, None),
            },
            senders: allowed_senders(&flow.input).collect(),
            sync: flow.sync.clone(),
        }
    }

    #[inline]
    pub(super) fn channel(&self) -> Option<&Channel> {
        self.compresses.then_some(&self.channel)
    }

    #[inline]
    pub(super) fn channel_mut(&mut self) -> Option<&mut Channel> {
        self.compresses.then_some(&mut self.channel)
    }

    pub(super) fn force_full_headers(&mut self) {
        self.channel.compressor.force_full_headers();
    }

    #[inline]
    pub(super) fn takes(&self, len: usize) -> bool {
        len.wrapping_sub(1) < self.max_payload.into()
    }

    /// Whether its open sequence is over.
    #[inline]
    pub(super) fn has_ended(&self, now: Now) -> bool {
        (self.sequencer.as_ref()).is_some_and(|sequencer| sequencer.has_ended(now))
    }
}

impl Table<FlowState> {
    /// Where the packets of this slot are counted.
    #[inline]
    pub(super) fn tally<'a>(&'a self, slot: u32, worker: &'a WorkerTally) -> &'a Tally {
        self.get(slot).map_or(&worker.flowless, |flow| &flow.tally)
    }
}

impl Linked for FlowState {
    const HOT_LEN: usize = std::mem::offset_of!(Self, channel) + CACHE_LINE;

    #[inline]
    fn link(&self) -> &Link {
        &self.link
    }

    fn link_mut(&mut self) -> &mut Link {
        &mut self.link
    }
}

const _: () = assert!(FlowState::HOT_LEN == 5 * CACHE_LINE);
