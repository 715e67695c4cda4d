//! The data plane's table: a flow for each bearer, with a feed for each of its groups.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use mbms_api::{
    Feed, Flow, FlowStatus, InnerHeader, Input, Name, Output, PacketFilter, Rohc, RohcRule,
};
use mbms_mcptt::announcement::GeneralPurpose;

use super::Engine;
use super::route::{LONGEST_HEADER, PACKETS_A_SECOND};
use crate::spec::RohcMode;
use crate::state::{Bearer, State};

impl Engine {
    pub(crate) fn flows(&self, state: &State) -> BTreeMap<Name, Flow> {
        let (media, bearers) = (&self.config.media, state.bearers.iter());
        let flows = bearers.map(|(name, bearer)| (name.clone(), self.flow(bearer)));
        let mut flows: BTreeMap<_, _> = flows.collect();
        for (name, group) in &state.groups {
            let bearer = &group.spec.bearer;
            let Some((flow, bearer)) = flows.get_mut(bearer).zip(state.bearers.get(bearer)) else {
                continue;
            };
            let inner = self.talks.get(name).map(|talk| {
                let destination = talk.route.subchannel.media;
                let source = bearer.spec.source.unwrap_or(media.address);
                let mut header = InnerHeader::new((source, destination.port()).into(), destination);
                (header.dscp, header.ttl) = (media.dscp, GeneralPurpose::TTL);
                header
            });
            // Headers that the BM-SC compresses do not reach the bearer.
            if inner.is_some() && bearer.spec.rohc.mode == RohcMode::Bmsc {
                let headers = 8 * LONGEST_HEADER * PACKETS_A_SECOND;
                flow.max_bit_rate = flow.max_bit_rate.map(|rate| rate + headers);
            }
            let input = Input::new(media.at(group.media_port), media.senders());
            flow.feeds.push(Feed::new(input, inner));
        }
        flows
    }

    /// A bearer that is not active keeps its flow, and so its ports, but nothing enters it.
    fn flow(
        &self,
        Bearer {
            spec, port, mb2u, ..
        }: &Bearer,
    ) -> Flow {
        let media = &self.config.media;
        let mut output = Output::new(*mb2u);
        output.source = (media.mb2u_source).filter(|source| source.is_ipv4() == mb2u.is_ipv4());
        output.dscp = media.dscp;
        let mut flow = Flow::new(
            Input::new(media.at(*port), vec![media.address.into()]),
            output,
        );
        let rule = |subchannel: &SocketAddr| {
            let mut filter = PacketFilter::default();
            filter.destination = Some(subchannel.ip().into());
            filter.destination_port = Some(subchannel.port());
            let mut rule = RohcRule::new(filter, spec.rohc.profile);
            rule.full_header_period_ms = spec.rohc.full_header_period_ms;
            rule
        };
        flow.rohc = (spec.rohc.mode == RohcMode::Local)
            .then(|| Rohc::new(spec.max_cid(), spec.subchannels.iter().map(rule).collect()));
        flow.max_bit_rate = Some(spec.bit_rate.into());
        flow
    }

    /// Takes the data plane's word, as of the time `read`, on when each group last had voice.
    pub(crate) fn hear(&mut self, state: &State, table: &Table, read: Duration, now: Duration) {
        for (name, _, idle) in feeds(state, table) {
            if let Some(at) = idle.and_then(|idle| read.checked_sub(idle)) {
                self.step(state, name, |it, _, out| it.activity(at, now, out));
            }
        }
    }

    /// Goes on with the conversations that the data plane has carried through our restart.
    pub(crate) fn resume(&mut self, state: &State, table: &Table, now: Duration) {
        for ((name, feed, _), index) in feeds(state, table).into_iter().zip(0..) {
            if let Some(inner) = &feed.inner {
                // In one burst the same Maps would exceed the bearer's rate in every round. Steps
                // of the golden ratio spread any run of them evenly.
                let share = (f64::from(index) * 0.618_034).fract();
                let wait = self.config.timers().t16.mul_f64(share);
                let _ = self.start(state, name, inner.destination, now, Some(wait));
            }
        }
    }
}

type Table = BTreeMap<Name, FlowStatus>;

/// Each group's feed, and the time since its last packet.
fn feeds<'a>(state: &'a State, table: &'a Table) -> Vec<(&'a Name, &'a Feed, Option<Duration>)> {
    let groups = state.groups.iter();
    let names: BTreeMap<_, _> = groups.map(|(name, it)| (it.media_port, name)).collect();
    let feeds = (table.values()).flat_map(|status| status.flow.feeds.iter().zip(&status.feeds));
    let named = feeds.filter_map(|(feed, status)| {
        let idle = status.idle_ms.map(Duration::from_millis);
        Some((*names.get(&feed.input.address.port())?, feed, idle))
    });
    named.collect()
}
