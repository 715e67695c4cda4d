//! Sends the requests that the state calls for, GNRs and RARs, and keeps the heartbeats.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use mbms_diameter::Action;
use mbms_diameter::codec::{Message, ResultCode};
use mbms_diameter::mb2c::{self, BearerNotification, GCS_NOTIFICATION, Gna, Gnr};
use mbms_diameter::node::{Destination, LinkError, Node};
use mbms_diameter::sgmb::{self, RE_AUTH, Raa, Rar};
use tokio::task::JoinSet;

use super::requests::News;
use super::sessions::{Sent, next_request};
use crate::config::{BmscConfig, Party, Section};
use crate::ledger::now;
use crate::signalling::{destination, next_hop};
use crate::state::{Notice, State};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// Unanswered RARs at a time.
const GATEWAY_WINDOW: usize = 256;
/// One GNR at a time, so that a server hears of events in their order.
const SERVER_WINDOW: usize = 1;

#[derive(Debug, Clone, Copy)]
enum Errand {
    Notice(u64),
    Session(Sent),
    Heartbeat,
}

pub(super) struct Completion {
    host: String,
    errand: Errand,
    answer: Result<Message, LinkError>,
}

/// The way to one server or to the gateway.
struct Lane {
    /// The serials of the notices or sessions that await an answer.
    in_flight: HashSet<u64>,
    paused_until: Instant,
    /// The last sign of life, or the last heartbeat.
    quiet_since: Instant,
    misses: u32,
}

pub(super) struct Courier {
    lanes: HashMap<String, Lane>,
    answers: JoinSet<Completion>,
    /// The End-to-End Identifier of each notice or session whose last request went unanswered.
    unanswered: HashMap<u64, u32>,
}

/// What the courier reads to do its rounds.
#[derive(Clone, Copy)]
pub(super) struct Round<'a> {
    pub(super) config: &'a BmscConfig,
    pub(super) state: &'a State,
    pub(super) node: &'a Node,
}

impl Round<'_> {
    fn destination(&self, host: &str) -> Destination {
        let mut destination = destination(self.config, self.state, host);
        let gateway = self.config.sgmb.as_ref().filter(|sgmb| sgmb.host == host);
        if let Some(realm) = gateway.and_then(|sgmb| sgmb.realm.clone()) {
            destination.realm = realm;
        }
        destination
    }

    fn gnr(&self, host: &str, notice: Option<&Notice>) -> Message {
        let mut gnr = Gnr::default();
        let restart_counter = self.state.restart_counter();
        gnr.restart_counter = Some(restart_counter);
        gnr.expired = notice
            .filter(|notice| !notice.expired.is_empty())
            .map(|notice| notice.expired.clone().into());
        for news in notice.iter().flat_map(|notice| &notice.events) {
            let mut notification = BearerNotification::default();
            (notification.tmgi, notification.flow_id) = (news.bearer.tmgi, news.bearer.flow_id);
            (notification.event, notification.diagnostic) = (news.event, news.diagnostic);
            gnr.bearers.push(notification);
        }
        let session_id = notice.map(|notice| {
            format!(
                "{};{restart_counter};{}",
                self.config.diameter.host, notice.serial
            )
        });
        self.node.new_request(
            &mb2c::BMSC,
            GCS_NOTIFICATION,
            session_id.as_deref(),
            &self.destination(host),
            &gnr,
        )
    }

    fn rar(&self, host: &str, session_id: Option<&str>, rar: &Rar) -> Message {
        self.node.new_request(
            &sgmb::BMSC,
            RE_AUTH,
            session_id,
            &self.destination(host),
            rar,
        )
    }
}

impl Courier {
    pub(super) fn new(config: &BmscConfig, state: &State) -> Self {
        let mut courier = Self {
            lanes: HashMap::new(),
            answers: JoinSet::new(),
            // An earlier run may have sent these.
            unanswered: state.sessions.due(0).map(|serial| (serial, 0)).collect(),
        };
        courier.follow(config);
        courier
    }

    /// Gives each party of the configuration a lane.
    pub(super) fn follow(&mut self, config: &BmscConfig) {
        for party in config.parties() {
            self.lanes.entry(party.host.into()).or_insert_with(|| Lane {
                in_flight: HashSet::new(),
                paused_until: Instant::now(),
                quiet_since: Instant::now(),
                misses: 0,
            });
        }
    }

    pub(super) fn heard_from(&mut self, host: &str) {
        if let Some(lane) = self.lanes.get_mut(host) {
            (lane.quiet_since, lane.misses) = (Instant::now(), 0);
        }
    }

    /// Keeps requests from being repeated at once, when their answers could not be stored.
    pub(super) fn pause(&mut self) {
        self.lanes
            .values_mut()
            .for_each(|lane| lane.paused_until = Instant::now() + RETRY_PAUSE);
    }

    pub(super) async fn next_completion(&mut self) -> Option<Completion> {
        self.answers.join_next().await?.ok()
    }

    pub(super) fn try_next_completion(&mut self) -> Option<Completion> {
        self.answers.try_join_next()?.ok()
    }

    /// Turns an answer into news, which must reach the state before the next round.
    pub(super) fn complete(
        &mut self,
        Completion {
            host,
            errand,
            answer,
        }: Completion,
        news: &mut Vec<News>,
    ) {
        let reached = |answer: &Message| {
            answer
                .body::<Gna>()
                .err()
                .is_none_or(|fault| !fault.code.is_undelivered())
        };
        // An agent on the way may have answered instead, or passed the request to someone else.
        let from_host = answer.as_ref().ok().filter(|answer| {
            answer
                .origin_host()
                .is_none_or(|origin| origin.eq_ignore_ascii_case(&host))
        });
        let is_from_host = from_host.is_some();
        if let Some(answer) = from_host {
            self.heard_from(&host);
            news.push(News::Counters {
                host: host.clone(),
                restart_counter: answer.restart_counter(),
                origin_state_id: None,
            });
        }
        let serial = match errand {
            Errand::Notice(serial) | Errand::Session(Sent { serial, .. }) => serial,
            Errand::Heartbeat => return,
        };
        let Some(lane) = self.lanes.get_mut(&host) else {
            return;
        };
        lane.in_flight.remove(&serial);
        let outcome = match answer {
            Ok(answer) if is_from_host && reached(&answer) => answer.body::<Raa>(),
            Err(LinkError::Refused(mut fault)) => {
                fault.code = ResultCode::UNABLE_TO_COMPLY;
                Err(fault)
            }
            _ => return lane.paused_until = Instant::now() + RETRY_PAUSE,
        };
        self.unanswered.remove(&serial);
        news.push(match errand {
            Errand::Session(sent) => News::GatewayAnswered(sent, outcome),
            _ => News::NoticeDelivered(serial),
        });
    }

    pub(super) fn dispatch(&mut self, round: Round) {
        let state = round.state;
        if self.unanswered.len() > state.sessions.len() + state.notices.len() {
            self.unanswered.retain(|serial, _| {
                state.sessions.get(serial).is_some() || state.notices.get(serial).is_some()
            });
        }
        for server in &round.config.servers {
            let Some((hop, serials)) = self.ready(
                round,
                server.party(),
                state.notices.owned_by(&server.host),
                SERVER_WINDOW,
            ) else {
                continue;
            };
            for serial in serials {
                let mut request = round.gnr(&server.host, state.notices.get(&serial));
                if let Some(earlier) = self.unanswered.get(&serial) {
                    request.retransmits(*earlier);
                }
                self.send(round, &server.host, hop, Errand::Notice(serial), request);
            }
        }
        if let Some(sgmb) = &round.config.sgmb
            && let Some((hop, serials)) =
                self.ready(round, sgmb.party(), state.sessions.due(0), GATEWAY_WINDOW)
        {
            for session in serials
                .iter()
                .filter_map(|serial| state.sessions.get(serial))
            {
                let repeat = self.unanswered.contains_key(&session.serial);
                let (sent, rar) = next_request(state, round.config, sgmb, session, repeat, now());
                self.send(
                    round,
                    &sgmb.host,
                    hop,
                    Errand::Session(sent),
                    round.rar(&sgmb.host, Some(&session.id), &rar),
                );
            }
        }
    }

    /// Those of `due` that can be sent now, and where to.
    fn ready<'p>(
        &self,
        round: Round,
        party: Party<'p>,
        due: impl Iterator<Item = u64>,
        window: usize,
    ) -> Option<(&'p str, Vec<u64>)> {
        let lane = self
            .lanes
            .get(party.host)
            .filter(|lane| lane.paused_until <= Instant::now())?;
        let room = window.saturating_sub(lane.in_flight.len());
        let serials: Vec<_> = due
            .filter(|serial| !lane.in_flight.contains(serial))
            .take(room)
            .collect();
        if serials.is_empty() {
            return None;
        }
        Some((next_hop(round.node, party)?, serials))
    }

    fn send(&mut self, round: Round, host: &str, hop: &str, errand: Errand, request: Message) {
        if let (Errand::Notice(serial) | Errand::Session(Sent { serial, .. }), Some(lane)) =
            (errand, self.lanes.get_mut(host))
        {
            lane.in_flight.insert(serial);
            self.unanswered.insert(serial, request.end_to_end());
        }
        let (host, answer) = (
            host.to_owned(),
            round.node.send(hop, request, ANSWER_TIMEOUT),
        );
        self.answers.spawn(async move {
            Completion {
                host,
                errand,
                answer: answer.await,
            }
        });
    }

    /// Probes each path that has been quiet, and reports those that have failed (TS 23.007 20.2.6).
    pub(super) fn keep_heartbeats(&mut self, round: Round, news: &mut Vec<News>) {
        let config = round.config;
        let servers = config
            .servers
            .iter()
            .map(|server| (server.party(), server.release_on_path_failure, false));
        let gateway = config
            .sgmb
            .iter()
            .map(|sgmb| (sgmb.party(), sgmb.release_on_path_failure, true));
        for (party, release, is_gateway) in servers.chain(gateway) {
            let host = party.host;
            let Some(lane) = self
                .lanes
                .get_mut(host)
                .filter(|lane| lane.quiet_since.elapsed() >= config.heartbeat.interval)
            else {
                continue;
            };
            lane.quiet_since = Instant::now();
            if lane.misses >= config.heartbeat.misses {
                let in_use = if is_gateway {
                    round.state.sessions.len()
                } else {
                    round.state.leases.count_owned_by(host)
                } > 0;
                if in_use && lane.misses == config.heartbeat.misses {
                    tracing::warn!(peer = host, release, "the path has failed");
                }
                news.extend((in_use && release).then(|| News::PathFailed(host.into())));
            }
            lane.misses = lane.misses.saturating_add(1);
            let Some(hop) = next_hop(round.node, party) else {
                continue;
            };
            if !round.state.remote(host).heartbeat.unwrap_or(is_gateway) {
                // Without the feature, the connection's own watchdog is all there is.
                lane.misses = 0;
            } else if is_gateway {
                let rar = Rar::new(Action::Heartbeat, round.state.restart_counter());
                self.send(
                    round,
                    host,
                    hop,
                    Errand::Heartbeat,
                    round.rar(host, None, &rar),
                );
            } else {
                self.send(round, host, hop, Errand::Heartbeat, round.gnr(host, None));
            }
        }
    }
}
