//! Activation, modification and deactivation of bearers (TS 29.468 5.3).
//!
//! Each procedure checks everything before it changes anything.

use std::net::SocketAddr;

use mbms_diameter::mb2c::{AllocationResult, BearerRequest, BearerResponse, BearerResult};
use mbms_diameter::{Action, FlowId, Tmgi};

use super::lifecycle::End;
use super::{Engine, Rejection, reject, rohc};
use crate::config::Server;
use crate::ledger::Carried;
use crate::state::{Activation, Bearer, BearerId, Lease, Leg, Millis, millis};

/// A start time no further in the past than this is put down to clocks and queues.
const START_TIME_GRACE_MS: Millis = 10_000;
const NOT_SECURED: u32 = 0;
/// SGmb sessions outlive their bearers while the gateway is away: twice as many as there are ports.
const MAX_SESSIONS: usize = 1 << 17;

/// One MBMS-Bearer-Request, and its place.
#[derive(Clone, Copy)]
pub(super) struct Item<'a> {
    pub(super) server: &'a Server,
    pub(super) request: &'a BearerRequest,
    /// The key of the GAR's answer.
    pub(super) key: &'a str,
    pub(super) index: usize,
}

pub(super) fn failure(request: &BearerRequest, rejection: Rejection) -> BearerResponse {
    let mut response = BearerResponse::default();
    (response.tmgi, response.flow_id) = (request.tmgi, request.flow_id);
    (response.result, response.reason) = (Some(rejection.result), Some(rejection.reason));
    response
}

fn success(id: BearerId) -> BearerResponse {
    let mut response = BearerResponse::default();
    (response.tmgi, response.flow_id) = (Some(id.tmgi), Some(id.flow_id));
    response.result = Some(BearerResult::SUCCESS);
    response
}

fn invalid<T>(reason: &str) -> Result<T, Rejection> {
    reject(BearerResult::INVALID_COMBINATION, reason)
}

impl Engine<'_> {
    pub(super) fn bearer_request(&mut self, item: Item) -> BearerResponse {
        let outcome = match item.request.action {
            Action::Start => self.activate(item),
            Action::Update => self.modify(item),
            Action::Stop => self.deactivate(item),
            Action::Heartbeat => invalid("a heartbeat is a GAR without requests"),
        };
        outcome.unwrap_or_else(|rejection| failure(item.request, rejection))
    }

    pub(super) fn bearers_of(&self, tmgi: Tmgi) -> impl Iterator<Item = &Bearer> {
        self.state.bearers.range(
            BearerId { tmgi, flow_id: 0 }..=BearerId {
                tmgi,
                flow_id: FlowId::MAX,
            },
        )
    }

    fn activate(&mut self, item: Item) -> Result<BearerResponse, Rejection> {
        let Item {
            server, request, ..
        } = item;
        let (Some(qos), true) = (
            &request.qos,
            request.area.is_some() || request.cells.is_some(),
        ) else {
            return invalid("a START needs QoS-Information, and a service area or a cell list");
        };
        let (mut lease, new_id) = self.lease_for(item)?;
        let coverage = self.coverage(server, request)?.unwrap_or_default();
        let quality = self.quality(server, qos)?;
        let starts_ms = self.start_time(request, &lease)?;
        if self.state.bearers.count_owned_by(&server.host) >= server.max_bearers {
            return reject(
                BearerResult::NO_RESOURCES,
                "the server has all the bearers that it may",
            );
        }
        if self.state.sessions.len() >= MAX_SESSIONS {
            return reject(
                BearerResult::NO_RESOURCES,
                "too many sessions await the gateway",
            );
        }
        let id = self.free_flow_id(&lease)?;
        let (load, local) = (Bearer::load(self.state), self.config.local_address(server));
        let address = self.attempt.placement.choose(self.state, load, local)?;
        let Some(port) = self.state.free_port(self.config.ports(), self.attempt) else {
            return reject(BearerResult::NO_RESOURCES, "no MB2-U port is free");
        };
        let mb2u = SocketAddr::new(address, port);
        let (rohc, protocols) = rohc::negotiate(server.rohc, None, request);
        let mut bearer = Bearer {
            id,
            server: server.host.clone(),
            mb2u,
            coverage,
            quality,
            rohc,
            leg: Leg::Scheduled {
                starts_ms: starts_ms.unwrap_or(0),
            },
            activation: Some(Activation {
                request: item.key.into(),
                item: item.index,
                new_tmgi: new_id.is_some(),
                scheduled: starts_ms.is_some(),
                deadline_ms: None,
            }),
        };
        let victims = self.admit(&bearer)?;
        if starts_ms.is_none() {
            self.claim(item, &bearer)?;
        }

        self.pre_empt(victims, id);
        let mut response = success(id);
        if starts_ms.is_none() {
            if self.route(&mut bearer) {
                bearer.activation = None;
            } else {
                response.result = Some(BearerResult::SUCCESS | BearerResult::ONGOING);
            }
        }
        response.lifetime = Some(lease.time_left(self.attempt.now));
        response.addresses = vec![mb2u.ip()];
        response.port = Some(mb2u.port().into());
        response.security = request.security.map(|_| NOT_SECURED);
        response.radio_frequencies = self.areas.radio_frequencies(&bearer.coverage);
        response.protocols = protocols;
        if let Some(service_id) = new_id {
            self.take_service_id(server, service_id);
        }
        lease.next_flow_id = id.flow_id.wrapping_add(1);
        self.state.leases.put(lease);
        self.state.take_port(mb2u.port());
        self.state.bearers.put(bearer);
        self.log(format!("{} activated bearer {id} on {mb2u}", server.host));
        Ok(response)
    }

    /// The lease that a START names, or a new one with its service identifier.
    fn lease_for(&self, item: Item) -> Result<(Lease, Option<u32>), Rejection> {
        match item.request.tmgi {
            Some(tmgi) => Ok((self.own_lease(item.server, tmgi)?.clone(), None)),
            None => match self.free_tmgi(item.server) {
                Ok((tmgi, id)) => Ok((self.new_lease(item.server, tmgi), Some(id))),
                Err(AllocationResult::OVER_QUOTA) => reject(
                    BearerResult::NO_RESOURCES,
                    "the server has all the TMGIs that it may",
                ),
                Err(_) => reject(BearerResult::NO_RESOURCES, "no TMGI is free"),
            },
        }
    }

    fn own_lease(&self, server: &Server, tmgi: Tmgi) -> Result<&Lease, Rejection> {
        let unknown =
            || Rejection::new(BearerResult::UNKNOWN_TMGI, "the server holds no such TMGI");
        self.lease(server, tmgi).ok_or_else(unknown)
    }

    /// The start time, if it is still to come.
    fn start_time(
        &self,
        request: &BearerRequest,
        lease: &Lease,
    ) -> Result<Option<Millis>, Rejection> {
        let now = self.attempt.now;
        match request.start_time.map(|time| millis(time.into())) {
            Some(time) if time + START_TIME_GRACE_MS < now => {
                reject(BearerResult::BAD_START_TIME, "the start time has passed")
            }
            Some(time) if time >= lease.expires_ms => reject(
                BearerResult::BAD_START_TIME,
                "the TMGI expires before the start time",
            ),
            time => Ok(time.filter(|time| *time > now)),
        }
    }

    /// Identifiers go round, so that a late request cannot hit a new bearer.
    fn free_flow_id(&self, lease: &Lease) -> Result<BearerId, Rejection> {
        let ids = (0..=FlowId::MAX).map(|step| lease.next_flow_id.wrapping_add(step));
        ids.map(|flow_id| BearerId {
            tmgi: lease.tmgi,
            flow_id,
        })
        .find(|id| self.state.bearers.get(id).is_none())
        .ok_or_else(|| Rejection::new(BearerResult::NO_RESOURCES, "no flow identifier is free"))
    }

    fn claim(&mut self, item: Item, bearer: &Bearer) -> Result<(), Rejection> {
        if !self.attempt.placement.is_up(bearer.address()) {
            return reject(BearerResult::SYSTEM_ERROR, "the data plane is not running");
        }
        Ok(self.attempt.claim(item.index, bearer.flow_name())?)
    }

    fn pre_empt(&mut self, victims: Vec<BearerId>, winner: BearerId) {
        let mut end = End::imposed("it was pre-empted", None);
        end.rejection.result = BearerResult::NO_RESOURCES;
        for id in victims {
            self.end_bearer(id, &end);
            self.log(format!("bearer {winner} pre-empted bearer {id}"));
        }
    }

    fn named_bearer(&self, item: Item) -> Result<&Bearer, Rejection> {
        let (Some(tmgi), Some(flow_id)) = (item.request.tmgi, item.request.flow_id) else {
            return invalid("the request needs a TMGI and a flow identifier");
        };
        self.own_lease(item.server, tmgi)?;
        match self.state.bearers.get(&BearerId { tmgi, flow_id }) {
            Some(bearer) => Ok(bearer),
            None if self.bearers_of(tmgi).next().is_none() => {
                reject(BearerResult::TMGI_NOT_IN_USE, "the TMGI has no bearer")
            }
            None => reject(BearerResult::UNKNOWN_FLOW, "the TMGI has no such bearer"),
        }
    }

    fn modify(&mut self, item: Item) -> Result<BearerResponse, Rejection> {
        let Item {
            server, request, ..
        } = item;
        let old = self.named_bearer(item)?;
        let about_radio =
            request.area.is_some() || request.cells.is_some() || request.qos.is_some();
        if !about_radio
            && request.rohc.is_empty()
            && request.max_cid.is_none()
            && request.fec.is_none()
        {
            return invalid("an UPDATE needs a service area, a cell list, QoS-Information or ROHC");
        }
        let mut bearer = old.clone();
        if let Some(coverage) = self.coverage(server, request)? {
            bearer.coverage = coverage;
        }
        if let Some(qos) = &request.qos {
            bearer.quality = bearer.quality.modified(server, qos)?;
        }
        let (rohc, protocols) = rohc::negotiate(server.rohc, bearer.rohc.take(), request);
        bearer.rohc = rohc;
        let concerns_gateway = bearer.coverage != old.coverage || bearer.quality != old.quality;
        let concerns_plane = bearer.rohc != old.rohc;
        let victims = self.admit(&bearer)?;
        if concerns_plane {
            self.claim(item, &bearer)?;
        }

        self.pre_empt(victims, bearer.id);
        if concerns_gateway {
            self.revise_session(bearer.leg);
        }
        let mut response = success(bearer.id);
        response.security = request.security.map(|_| NOT_SECURED);
        response.radio_frequencies = self.areas.radio_frequencies(&bearer.coverage);
        response.protocols = protocols;
        self.log(format!("{} modified bearer {}", server.host, bearer.id));
        self.state.bearers.put(bearer);
        Ok(response)
    }

    fn deactivate(&mut self, item: Item) -> Result<BearerResponse, Rejection> {
        let id = self.named_bearer(item)?.id;
        self.end_bearer(id, &End::asked("it was deactivated"));
        Ok(success(id))
    }
}
