//! The conversations of all groups. Events and the time go in; packets and events come out.

mod flows;
mod indices;
mod pool;
mod route;
mod send;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mbms_api::Name;
use mbms_mcptt::conversation::{self, Action, Conversation};
use mbms_mcptt::{floor, rtcp};
use serde::Serialize;

use crate::config::Config;
use crate::events::{Ending, Event, Obstacle};
use crate::state::State;
use indices::Indices;
use pool::Pools;
use route::Route;

/// A server sends a copy of a floor control message for each listener, and is told only once.
const REFUSAL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug)]
struct Talk {
    conversation: Conversation,
    route: Route,
    floor_ssrc: u32,
    had_listeners: bool,
    /// Whether the data plane is known to carry its voice.
    is_carried: bool,
}

/// A conversation as the API shows it.
#[derive(Debug, Serialize)]
pub(crate) struct TalkView {
    subchannel: SocketAddr,
    floor_ssrc: u32,
}

/// What the engine wants done.
#[derive(Debug, Default)]
pub(crate) struct Outputs {
    /// IP packets, each for the input of a bearer's flow.
    pub(crate) packets: Vec<(SocketAddr, Vec<u8>)>,
    /// Floor Acks for the sender of the datagram that was just taken.
    pub(crate) replies: Vec<Vec<u8>>,
    pub(crate) events: Vec<Event>,
    /// Whether a conversation began or ended, so that flows and timers have changed.
    pub(crate) is_changed: bool,
}

#[derive(Debug)]
pub(crate) struct Engine {
    config: Arc<Config>,
    talks: BTreeMap<Name, Talk>,
    deadlines: BTreeSet<(Duration, Name)>,
    pools: Pools,
    refused_at: BTreeMap<Name, Duration>,
    pub(crate) indices: Indices,
    pub(crate) dropped: BTreeMap<&'static str, u64>,
    pub(crate) outputs: Outputs,
}

impl Engine {
    pub(crate) fn new(config: Arc<Config>, state: &State) -> Self {
        Self {
            config,
            talks: BTreeMap::new(),
            deadlines: BTreeSet::new(),
            pools: Pools::default(),
            refused_at: BTreeMap::new(),
            indices: Indices::after_restart(state),
            dropped: BTreeMap::new(),
            outputs: Outputs::default(),
        }
    }

    pub(crate) fn count_drop(&mut self, reason: &'static str) {
        *self.dropped.entry(reason).or_default() += 1;
    }

    /// Takes a datagram from a group's floor control port.
    pub(crate) fn floor(&mut self, state: &State, group: &Name, datagram: &[u8], now: Duration) {
        for packet in rtcp::packets(datagram) {
            let message = match floor::Message::parse(packet) {
                Ok(message) => message,
                Err(_) => {
                    self.count_drop("not_floor_control");
                    continue;
                }
            };
            if !self.talks.contains_key(group) && conversation::starts(&message) {
                self.try_start(state, group, now);
            }
            if !self.step(state, group, |it, _, out| it.floor(&message, now, out)) {
                self.count_drop("no_conversation");
            }
        }
    }

    fn try_start(&mut self, state: &State, group: &Name, now: Duration) {
        let Some(bearer) = state.groups.get(group).map(|it| &it.spec.bearer) else {
            return;
        };
        let free = self.pools.free_subchannel(state, bearer);
        let started = free.map(|subchannel| self.start(state, group, subchannel, now, None));
        if let Err(reason) = started.unwrap_or(Err(Obstacle::BearerFull))
            && (self.refused_at.get(group)).is_none_or(|last| now >= *last + REFUSAL_INTERVAL)
        {
            self.refused_at.insert(group.clone(), now);
            self.outputs.events.push(Event::ConversationRefused {
                group: group.clone(),
                bearer: bearer.clone(),
                reason,
            });
        }
    }

    /// With a `wait`, it is taken up again after a restart, and that is the time to its next Map.
    fn start(
        &mut self,
        state: &State,
        group: &Name,
        subchannel: SocketAddr,
        now: Duration,
        wait: Option<Duration>,
    ) -> Result<(), Obstacle> {
        let mut floor_ssrc = fastrand::u32(..);
        while self.talks.values().any(|it| it.floor_ssrc == floor_ssrc) {
            floor_ssrc = fastrand::u32(..);
        }
        let route = Route::new(&self.config, state, group, subchannel, floor_ssrc);
        let route = route.ok_or(Obstacle::BearerInactive)?;
        let slots = [route.mscck(), route.floor_key(state, group)];
        let mut keys = slots.iter().filter_map(|slot| state.keys.get(slot));
        if keys.any(|key| self.indices.is_spent(state, key)) {
            return Err(Obstacle::KeySpent);
        } else if !self.pools.admit(state, &route) {
            return Err(Obstacle::BearerFull);
        }
        let mut actions = Vec::new();
        let talk = Talk {
            conversation: match wait {
                None => Conversation::start(self.config.timers(), floor_ssrc, now, &mut actions),
                Some(wait) => Conversation::resume(self.config.timers(), floor_ssrc, now, wait),
            },
            had_listeners: has_listeners(&self.config, state, &route),
            is_carried: false,
            floor_ssrc,
            route,
        };
        self.refused_at.remove(group);
        self.outputs.is_changed = true;
        self.act(state, group, talk, actions, Ending::Inactivity);
        Ok(())
    }

    /// Gives a group's conversation an event, and returns whether there is one.
    fn step(&mut self, state: &State, group: &Name, event: impl Step) -> bool {
        self.step_to(Ending::Inactivity, state, group, event)
    }

    /// As [`Self::step`], with the reason to report if that ends the conversation.
    fn step_to(&mut self, ending: Ending, state: &State, group: &Name, event: impl Step) -> bool {
        let Some(mut talk) = self.talks.remove(group) else {
            return false;
        };
        (self.deadlines).remove(&(talk.conversation.deadline(), group.clone()));
        let mut actions = Vec::new();
        event(&mut talk.conversation, talk.had_listeners, &mut actions);
        self.act(state, group, talk, actions, ending);
        true
    }

    /// Carries out the actions, and puts the conversation in its place unless they end it.
    fn act(&mut self, state: &State, group: &Name, talk: Talk, actions: Vec<Action>, why: Ending) {
        let mut ending = None;
        for action in actions {
            if action == Action::Release {
                ending = Some(why);
            } else if self.perform(state, group, &talk.route, action).is_err() {
                ending = Some(Ending::KeySpent);
            }
        }
        let group = group.clone();
        if let Some(reason) = ending {
            self.pools.release(&talk.route);
            self.outputs.is_changed = true;
            (self.outputs.events).push(Event::ConversationEnded { group, reason });
        } else {
            (self.deadlines).insert((talk.conversation.deadline(), group.clone()));
            self.talks.insert(group, talk);
        }
    }

    /// Acts on the timers that have expired, and gives the time of the next.
    pub(crate) fn expire(&mut self, state: &State, now: Duration) -> Option<Duration> {
        while let Some((_, group)) = self.deadlines.first().filter(|it| it.0 <= now).cloned() {
            self.step(state, &group, |it, heard, out| it.expire(now, heard, out));
        }
        self.deadlines.first().map(|(time, _)| *time)
    }

    /// Whether some T15 expires by `time`, or has expired, for all that we know of the voice.
    pub(crate) fn falls_idle_by(&self, time: Duration) -> bool {
        (self.talks.values()).any(|talk| talk.conversation.idle_at() <= time)
    }

    /// The group's call was released.
    pub(crate) fn release(&mut self, state: &State, group: &Name, ending: Ending) {
        self.step_to(ending, state, group, |it, _, out| it.call_released(out));
    }

    /// Ends the conversations whose group or bearer is no longer what it was.
    pub(crate) fn follow_routes(&mut self, state: &State) {
        let stale = self.talks.iter().filter(|(name, talk)| {
            let media = talk.route.subchannel.media;
            let route = Route::new(&self.config, state, name, media, talk.floor_ssrc);
            route.as_ref() != Some(&talk.route)
        });
        for name in stale.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.release(state, &name, Ending::Changed);
        }
        self.pools.forget_removed(state);
        (self.refused_at).retain(|name, _| state.groups.contains_key(name));
        self.outputs.is_changed = true;
    }

    /// Ends the conversations whose last listener has left.
    pub(crate) fn follow_listeners(&mut self, state: &State) {
        let mut deserted = Vec::new();
        for (name, talk) in &mut self.talks {
            let has = has_listeners(&self.config, state, &talk.route);
            if std::mem::replace(&mut talk.had_listeners, has) && !has {
                deserted.push(name.clone());
            }
        }
        for name in deserted {
            let ending = Ending::NoListeners;
            self.step_to(ending, state, &name, |it, _, out| it.all_on_unicast(out));
        }
    }

    /// The conversations that [`Self::flows`] has and the data plane is not yet known to have.
    pub(crate) fn uncarried(&self) -> Vec<(Name, u32)> {
        let talks = self.talks.iter().filter(|(_, talk)| !talk.is_carried);
        (talks.map(|(name, talk)| (name.clone(), talk.floor_ssrc))).collect()
    }

    /// The data plane has taken the flows that `takes` holds for, as of [`Self::uncarried`].
    pub(crate) fn confirm(&mut self, talks: Vec<(Name, u32)>, takes: impl Fn(&Name) -> bool) {
        for (group, floor_ssrc) in talks {
            if let Some(talk) = self.talks.get_mut(&group)
                && talk.floor_ssrc == floor_ssrc
                && takes(&talk.route.control.bearer)
            {
                talk.is_carried = true;
                self.outputs.events.push(Event::ConversationStarted {
                    group,
                    bearer: talk.route.control.bearer.clone(),
                    subchannel: talk.route.subchannel.media,
                });
            }
        }
    }

    pub(crate) fn view(&self, group: &Name) -> Option<TalkView> {
        let talk = self.talks.get(group).filter(|talk| talk.is_carried)?;
        Some(TalkView {
            subchannel: talk.route.subchannel.media,
            floor_ssrc: talk.floor_ssrc,
        })
    }

    pub(crate) fn conversations(&self) -> usize {
        self.talks.len()
    }

    pub(crate) fn bit_rate_in_use(&self, bearer: &Name) -> u64 {
        self.pools.bit_rate(bearer)
    }
}

/// An event for a conversation, which is also told whether it has listeners.
trait Step: FnOnce(&mut Conversation, bool, &mut Vec<Action>) {}
impl<F: FnOnce(&mut Conversation, bool, &mut Vec<Action>)> Step for F {}

/// Without SIP no report can reach us, and so there may always be listeners.
fn has_listeners(config: &Config, state: &State, route: &Route) -> bool {
    let is_heard = |(bearer, _): &(&Name, u64)| state.listener_count(bearer) != 0;
    config.sip.is_none() || route.rates().iter().any(is_heard)
}
