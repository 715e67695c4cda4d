//! The inputs of a batch, and the answers that they get.

use mbms_diameter::Features;
use mbms_diameter::codec::{Avps, Fault, Group, ResultCode};
use mbms_diameter::mb2c::{
    AllocationResponse, AllocationResult, BearerResponse, BearerResult, DeallocationResult, Gaa,
    Gar,
};
use mbms_diameter::sgmb::{Raa, Str};

use super::bearers::{Item, failure};
use super::lifecycle::End;
use super::sessions::Sent;
use super::tmgis::deallocation_response;
use super::{Engine, Rejection};
use crate::config::{RohcVersion, Server};
use crate::signalling::heartbeat_answer;
use crate::state::{Answer, Hold, Millis};

/// How long a GAA waits for the gateway before it says "activation ongoing".
const HOLD_MS: Millis = 3000;

/// Something that happened, and that needs no answer.
#[derive(Debug)]
pub(super) enum News {
    /// A server or the gateway showed its counters.
    Counters {
        host: String,
        restart_counter: Option<u32>,
        origin_state_id: Option<u32>,
    },
    GatewayAnswered(Sent, Result<Raa, Fault>),
    NoticeDelivered(u64),
    PathFailed(String),
}

/// A request from a party that is allowed to make it.
#[derive(Debug)]
pub(super) struct Request {
    pub(super) host: String,
    pub(super) realm: Option<String>,
    pub(super) restart_counter: Option<u32>,
    /// Where its answer is kept.
    pub(super) key: String,
    pub(super) body: Body,
}

impl Request {
    /// How many bearer requests it holds.
    pub(super) fn bearers(&self) -> usize {
        match &self.body {
            Body::Action(gar) => gar.bearers.len(),
            _ => 0,
        }
    }
}

#[derive(Debug)]
pub(super) enum Body {
    Action(Gar),
    GatewayHeartbeat,
    Termination { session_id: String, request: Str },
}

#[derive(Debug)]
pub(super) enum Reply {
    Now(Result<Avps, Fault>),
    /// The answer is in the state, under the request's key.
    Kept,
}

fn new_gaa(rohc: bool, restart_counter: u32) -> Gaa {
    let rohc = if rohc {
        Features::ROHC
    } else {
        Features::default()
    };
    let mut gaa = Gaa::default();
    gaa.features = (Features::HEARTBEAT | Features::CELL_LIST | rohc).announce();
    gaa.restart_counter = Some(restart_counter);
    gaa
}

/// Why nothing in a GAR is carried out.
#[derive(Debug, Clone, Copy)]
pub(super) enum Blanket {
    NotAuthorized,
    NotStored,
}

/// The answer that fails each item of a GAR, or fails it whole if it has none to fail.
pub(super) fn refuse_all(gar: &Gar, why: Blanket, restart_counter: u32) -> Result<Avps, Fault> {
    let (code, allocation, deallocation, bearer, reason) = match why {
        Blanket::NotAuthorized => (
            ResultCode::AUTHORIZATION_REJECTED,
            AllocationResult::NOT_AUTHORIZED,
            DeallocationResult::NOT_AUTHORIZED,
            BearerResult::NOT_AUTHORIZED,
            "the server is not allowed on this path",
        ),
        Blanket::NotStored => (
            ResultCode::UNABLE_TO_COMPLY,
            AllocationResult::SYSTEM_ERROR,
            DeallocationResult::SYSTEM_ERROR,
            BearerResult::SYSTEM_ERROR,
            "the state cannot be stored",
        ),
    };
    let named = gar.deallocation.as_ref().map(|list| &list.tmgis[..]);
    if named.is_some_and(<[_]>::is_empty)
        || gar.is_heartbeat() && matches!(why, Blanket::NotAuthorized)
    {
        return Err(Fault::new(code, reason));
    }
    let mut gaa = new_gaa(true, restart_counter);
    gaa.allocation = gar.allocation.as_ref().map(|_| {
        let mut response = AllocationResponse::default();
        response.result = Some(allocation);
        response
    });
    gaa.deallocations = named
        .into_iter()
        .flatten()
        .map(|tmgi| deallocation_response(*tmgi, deallocation))
        .collect();
    gaa.bearers = gar
        .bearers
        .iter()
        .map(|request| failure(request, Rejection::new(bearer, reason)))
        .collect();
    Ok(gaa.to_avps())
}

/// A kept answer, with the outcomes that came while it was held.
pub(super) fn final_form(answer: &Answer) -> Option<Avps> {
    let Some(hold) = &answer.hold else {
        return answer.body();
    };
    let mut gaa = Gaa::from_avps(&answer.body()?).ok()?;
    for outcome in &hold.outcomes {
        let response = gaa.bearers.get_mut(outcome.item)?;
        if outcome.result == BearerResult::SUCCESS {
            response.port = Some(outcome.port.into());
        } else {
            *response = BearerResponse::default();
        }
        response.result = Some(outcome.result);
        response.reason.clone_from(&outcome.reason);
    }
    Some(gaa.to_avps())
}

impl Engine<'_> {
    pub(super) fn hear(&mut self, news: &News) {
        match (news, &self.config.sgmb) {
            (
                News::Counters {
                    host,
                    restart_counter,
                    origin_state_id,
                },
                _,
            ) => self.note_counters(host, *restart_counter, *origin_state_id),
            (News::GatewayAnswered(sent, answer), Some(sgmb)) => {
                self.gateway_answered(sgmb, *sent, answer)
            }
            (News::GatewayAnswered(..), None) => {}
            (News::NoticeDelivered(serial), _) => drop(self.state.notices.remove(serial)),
            (News::PathFailed(host), Some(sgmb)) if sgmb.host == *host => self.gateway_lost(),
            (News::PathFailed(host), _) => {
                // The server may be alive beyond the failure, so it is told when it returns.
                let end = End::imposed("the path to its server failed", None);
                for tmgi in self.state.leases.owned_by(host).collect::<Vec<_>>() {
                    self.expire(tmgi, &end);
                }
            }
        }
    }

    fn note_counters(
        &mut self,
        host: &str,
        restart_counter: Option<u32>,
        origin_state_id: Option<u32>,
    ) {
        if !self
            .state
            .has_restarted(host, restart_counter, origin_state_id)
        {
            return;
        }
        if self.config.sgmb.iter().any(|sgmb| sgmb.host == host) {
            return self.gateway_restarted();
        }
        self.release_all(host, "it has restarted");
        for serial in self.state.notices.owned_by(host).collect::<Vec<_>>() {
            self.state.notices.remove(&serial);
        }
    }

    pub(super) fn answer(&mut self, request: &Request) -> Reply {
        if self.state.answers.get(&request.key).is_some() {
            return Reply::Kept;
        }
        self.note_counters(&request.host, request.restart_counter, None);
        self.state.update_remote(&request.host, |remote| {
            remote.realm.clone_from(&request.realm)
        });
        match (&request.body, self.config.server(&request.host)) {
            (Body::Action(gar), Some(server)) => self.act(server, gar, &request.key),
            (Body::Action(gar), None) => Reply::Now(refuse_all(
                gar,
                Blanket::NotAuthorized,
                self.state.restart_counter(),
            )),
            (Body::GatewayHeartbeat, _) => {
                Reply::Now(Ok(heartbeat_answer(self.state.restart_counter())))
            }
            (
                Body::Termination {
                    session_id,
                    request: termination,
                },
                _,
            ) => {
                if !self.gateway_terminated(session_id, termination) {
                    return Reply::Now(Err(Fault::new(
                        ResultCode::UNKNOWN_SESSION,
                        "there is no such session",
                    )));
                }
                self.state.remember(
                    request.key.clone(),
                    &Avps::default(),
                    None,
                    self.attempt.now,
                );
                Reply::Kept
            }
        }
    }

    fn act(&mut self, server: &Server, gar: &Gar, key: &str) -> Reply {
        if let Some(features) = Features::announced(&gar.features) {
            let heartbeat = Some(features.contains(Features::HEARTBEAT));
            self.state
                .update_remote(&server.host, |remote| remote.heartbeat = heartbeat);
        }
        let mut gaa = new_gaa(
            server.rohc != RohcVersion::Off,
            self.state.restart_counter(),
        );
        // First, so that "all" does not take back what the same request is granted.
        if let Some(list) = &gar.deallocation {
            gaa.deallocations = self.deallocate(server, &list.tmgis);
        }
        gaa.allocation = gar
            .allocation
            .as_ref()
            .map(|request| self.allocate(server, request));
        for (index, request) in gar.bearers.iter().enumerate() {
            gaa.bearers.push(self.bearer_request(Item {
                server,
                request,
                key,
                index,
            }));
        }
        for response in &gaa.bearers {
            match response.outcome().contains(BearerResult::SUCCESS) {
                true => self.tally.granted += 1,
                false => self.tally.refused += 1,
            }
        }
        // A refusal is kept too: its retransmission must not succeed where the first one failed.
        if gar.is_heartbeat() {
            return Reply::Now(Ok(gaa.to_avps()));
        }
        let ongoing = gaa
            .bearers
            .iter()
            .filter(|response| response.outcome().contains(BearerResult::ONGOING));
        let hold = Hold {
            until_ms: self.attempt.now + HOLD_MS,
            activations: ongoing.count(),
            outcomes: Vec::new(),
        };
        self.state.remember(
            key.into(),
            &gaa.to_avps(),
            Some(hold).filter(|hold| hold.activations > 0),
            self.attempt.now,
        );
        Reply::Kept
    }
}
