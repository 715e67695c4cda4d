//! Allocation, renewal, deallocation and expiry of TMGIs (TS 29.468 5.2).

use std::collections::BTreeSet;
use std::time::Duration;

use mbms_diameter::mb2c::{
    AllocationRequest, AllocationResponse, AllocationResult, DeallocationResponse,
    DeallocationResult, Diagnostic,
};
use mbms_diameter::{SessionDuration, Tmgi};

use super::Engine;
use super::lifecycle::End;
use crate::config::Server;
use crate::state::{Lease, Millis, after};

/// The most TMGIs granted or listed in one answer, which keeps it within a peer's limits.
const MAX_PER_ANSWER: usize = 16_384;
const LAST_SERVICE_ID: u32 = 0xff_ffff;

impl Lease {
    /// Never zero, which would mean "indefinite".
    pub(super) fn time_left(&self, now: Millis) -> SessionDuration {
        SessionDuration(Duration::from_secs(
            (self.expires_ms.saturating_sub(now) / 1000).max(1),
        ))
    }
}

pub(super) fn deallocation_response(
    tmgi: Tmgi,
    result: DeallocationResult,
) -> DeallocationResponse {
    let mut response = DeallocationResponse::default();
    (response.tmgi, response.result) = (tmgi, Some(result));
    response
}

impl Engine<'_> {
    /// Another server's TMGI is as unknown as one that nobody holds.
    pub(super) fn lease(&self, server: &Server, tmgi: Tmgi) -> Option<&Lease> {
        self.state
            .leases
            .get(&tmgi)
            .filter(|lease| lease.server == server.host)
    }

    /// The TMGI that `server` would get next, and its service identifier.
    pub(super) fn free_tmgi(&self, server: &Server) -> Result<(Tmgi, u32), AllocationResult> {
        if self.state.leases.count_owned_by(&server.host) >= server.max_tmgis {
            return Err(AllocationResult::OVER_QUOTA);
        }
        let (first, last) = server
            .tmgi_pool
            .map_or((1, LAST_SERVICE_ID), |pool| (pool.first, pool.last));
        let cursor = self
            .state
            .remote(&server.host)
            .next_service_id
            .clamp(first, last + 1);
        let others = || {
            self.config
                .servers
                .iter()
                .filter(|other| other.host != server.host)
        };
        for (mut id, end) in [(cursor, last + 1), (first, cursor)] {
            while id < end {
                let tmgi = Tmgi::new(id, self.config.tmgi.plmn);
                match others().find_map(|other| other.tmgi_pool.filter(|pool| pool.contains(id))) {
                    Some(reserved) => id = reserved.last + 1,
                    None if self.state.leases.get(&tmgi).is_some() => id += 1,
                    None => return Ok((tmgi, id)),
                }
            }
        }
        Err(AllocationResult::NO_RESOURCES)
    }

    pub(super) fn new_lease(&self, server: &Server, tmgi: Tmgi) -> Lease {
        let expires_ms = after(self.attempt.now, self.config.tmgi.lifetime);
        Lease {
            tmgi,
            server: server.host.clone(),
            expires_ms,
            next_flow_id: 1,
        }
    }

    pub(super) fn take_service_id(&mut self, server: &Server, id: u32) {
        self.state
            .update_remote(&server.host, |remote| remote.next_service_id = id + 1);
    }

    pub(super) fn allocate(
        &mut self,
        server: &Server,
        request: &AllocationRequest,
    ) -> AllocationResponse {
        let mut response = AllocationResponse::default();
        let mut errors = AllocationResult::default();
        let mut seen = BTreeSet::new();
        for tmgi in request.renew.iter().filter(|tmgi| seen.insert(**tmgi)) {
            if self.lease(server, *tmgi).is_some() {
                self.renew(*tmgi);
                response.tmgis.push(*tmgi);
            } else {
                errors = errors | AllocationResult::UNKNOWN_TMGI;
            }
        }
        let renewed = response.tmgis.len();
        for granted in 0..request.count.unwrap_or(0) as usize {
            match if granted < MAX_PER_ANSWER {
                self.free_tmgi(server)
            } else {
                Err(AllocationResult::OVER_QUOTA)
            } {
                Ok((tmgi, id)) => {
                    self.state.leases.put(self.new_lease(server, tmgi));
                    self.take_service_id(server, id);
                    response.tmgis.push(tmgi);
                }
                Err(error) => {
                    errors = errors | error;
                    break;
                }
            }
        }
        if !response.tmgis.is_empty() {
            response.lifetime = Some(SessionDuration(self.config.tmgi.lifetime));
            self.log(format!(
                "{} allocated {} TMGIs and renewed {renewed}",
                server.host,
                response.tmgis.len() - renewed
            ));
        }
        let succeeded = !response.tmgis.is_empty() || errors == AllocationResult::default();
        response.result = Some(if succeeded {
            errors | AllocationResult::SUCCESS
        } else {
            errors
        });
        response
    }

    fn renew(&mut self, tmgi: Tmgi) {
        let expires_ms = after(self.attempt.now, self.config.tmgi.lifetime);
        self.state
            .leases
            .update(&tmgi, |lease| lease.expires_ms = expires_ms);
        // The gateway was told the old time as the session's duration.
        for leg in self
            .bearers_of(tmgi)
            .map(|bearer| bearer.leg)
            .collect::<Vec<_>>()
        {
            self.revise_session(leg);
        }
    }

    pub(super) fn deallocate(
        &mut self,
        server: &Server,
        named: &[Tmgi],
    ) -> Vec<DeallocationResponse> {
        if named.is_empty() {
            let all = self.release_all(&server.host, "deallocated");
            return all
                .into_iter()
                .take(MAX_PER_ANSWER)
                .map(|tmgi| deallocation_response(tmgi, DeallocationResult::SUCCESS))
                .collect();
        }
        let respond = |tmgi: &Tmgi| {
            if self.lease(server, *tmgi).is_none() {
                return deallocation_response(*tmgi, DeallocationResult::UNKNOWN_TMGI);
            }
            self.release(*tmgi, &End::asked("its TMGI was deallocated"));
            self.log(format!("{} deallocated TMGI {tmgi}", server.host));
            deallocation_response(*tmgi, DeallocationResult::SUCCESS)
        };
        named.iter().map(respond).collect()
    }

    pub(super) fn release_all(&mut self, host: &str, why: &str) -> Vec<Tmgi> {
        let all: Vec<_> = self.state.leases.owned_by(host).collect();
        all.iter()
            .for_each(|tmgi| self.release(*tmgi, &End::asked("its TMGI was freed")));
        if !all.is_empty() {
            self.log(format!("freed all {} TMGIs of {host}: {why}", all.len()));
        }
        all
    }

    pub(super) fn expire(&mut self, tmgi: Tmgi, end: &End) {
        let Some(server) = self
            .state
            .leases
            .get(&tmgi)
            .map(|lease| lease.server.clone())
        else {
            return;
        };
        self.notify(&server, |notice| notice.expired.push(tmgi));
        self.release(tmgi, end);
        self.log(format!("TMGI {tmgi} of {server} expired"));
    }

    pub(super) fn expire_due(&mut self) {
        let end = End::imposed("its TMGI expired", Some(Diagnostic::TMGI_EXPIRED));
        for tmgi in self.state.leases.due(self.attempt.now).collect::<Vec<_>>() {
            self.expire(tmgi, &end);
        }
    }

    fn release(&mut self, tmgi: Tmgi, end: &End) {
        for id in self
            .bearers_of(tmgi)
            .map(|bearer| bearer.id)
            .collect::<Vec<_>>()
        {
            self.end_bearer(id, end);
        }
        self.state.leases.remove(&tmgi);
    }
}
