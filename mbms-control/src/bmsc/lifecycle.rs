//! How a bearer comes on the air and how it ends, and how its server hears of either.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use mbms_diameter::mb2c::{BearerEvent, BearerResult, Diagnostic};

use super::{Engine, Rejection};
use crate::config::{Route, Section};
use crate::ledger::Carried;
use crate::state::{
    Activation, Bearer, BearerId, BearerNews, Leg, M1Leg, Millis, Notice, Settled, State, after,
};

/// How long a notification is kept for a server that is away.
const NOTICE_LIFETIME: Duration = Duration::from_secs(24 * 3600);
const MAX_NOTICE_ITEMS: usize = 1024;
/// For each server. Past this, the oldest is dropped.
const MAX_NOTICES: usize = 4096;

/// Why a bearer ends.
pub(super) struct End {
    /// What to answer, if the bearer's START is still unanswered.
    pub(super) rejection: Rejection,
    diagnostic: Option<Diagnostic>,
    notify: bool,
}

impl End {
    /// The server brought it about, and needs no notification.
    pub(super) fn asked(reason: &str) -> Self {
        Self {
            notify: false,
            ..Self::imposed(reason, None)
        }
    }

    pub(super) fn imposed(reason: &str, diagnostic: Option<Diagnostic>) -> Self {
        Self::rejected(
            Rejection::new(BearerResult::SYSTEM_ERROR, reason),
            diagnostic,
        )
    }

    pub(super) fn rejected(rejection: Rejection, diagnostic: Option<Diagnostic>) -> Self {
        Self {
            rejection,
            diagnostic,
            notify: true,
        }
    }
}

/// Whether [`Engine::run_timers`] has anything to do.
pub(super) fn has_timers(state: &State, now: Millis) -> bool {
    state.leases.due(now).next().is_some()
        || state.bearers.due(now).next().is_some()
        || state.is_untidy(now)
}

impl Engine<'_> {
    /// Gives a bearer its way onwards, and tells whether that is complete without the gateway.
    pub(super) fn route(&mut self, bearer: &mut Bearer) -> bool {
        let port = bearer.mb2u.port();
        match self.config.route() {
            Some(Route::Static(gateway)) => {
                bearer.leg = Leg::Static {
                    destination: SocketAddr::new(gateway.address, port),
                }
            }
            Some(Route::M1(m1)) => {
                let (destination, teid) = m1.allocate(port);
                bearer.leg = Leg::M1(M1Leg {
                    // Only a host that has left the configuration has none.
                    source: self
                        .config
                        .source(bearer.address())
                        .unwrap_or(bearer.address()),
                    destination,
                    teid,
                });
            }
            Some(Route::Sgmb(sgmb)) => {
                bearer.leg = Leg::Sgmb {
                    session: self.open_session(bearer.id),
                    destination: None,
                };
                if let Some(activation) = &mut bearer.activation {
                    activation.deadline_ms = Some(after(self.attempt.now, sgmb.start_timeout));
                }
                return false;
            }
            None => {}
        }
        true
    }

    /// After a start or a reload: moves the bearers whose way the configuration has changed.
    pub(super) fn follow_configuration(&mut self) {
        let route = self.config.route();
        let stale = |bearer: &&Bearer| match (bearer.leg, route) {
            (Leg::Static { destination }, Some(Route::Static(gateway))) => {
                destination.ip() != gateway.address
            }
            // eNBs have joined the group, so a bearer keeps it.
            (Leg::Scheduled { .. }, _)
            | (Leg::M1(_), Some(Route::M1(_)))
            | (Leg::Sgmb { .. }, Some(Route::Sgmb(_))) => false,
            _ => true,
        };
        for mut bearer in self
            .state
            .bearers
            .iter()
            .filter(stale)
            .cloned()
            .collect::<Vec<_>>()
        {
            if self.route(&mut bearer) {
                self.report_active(&mut bearer);
            }
            self.state.bearers.put(bearer);
        }
        if self.config.sgmb.is_none() {
            self.state
                .sessions
                .keys()
                .iter()
                .for_each(|serial| drop(self.state.sessions.remove(serial)));
        }
    }

    /// Ends the bearers of the hosts with these addresses.
    pub(super) fn give_up_on(&mut self, lost: &[IpAddr]) {
        let on_them = self
            .state
            .bearers
            .iter()
            .filter(|bearer| lost.contains(&bearer.address()));
        for id in on_them.map(|bearer| bearer.id).collect::<Vec<_>>() {
            self.end_bearer(id, &End::imposed("its data plane is down", None));
        }
    }

    pub(super) fn run_timers(&mut self) {
        self.expire_due();
        for id in self.state.bearers.due(self.attempt.now).collect::<Vec<_>>() {
            if let Err(end) = self.advance(id) {
                self.end_bearer(id, &end);
            }
        }
        self.state.tidy(self.attempt.now);
    }

    /// Moves on a bearer whose activation is due. Nothing is reported as active while its data
    /// plane is down.
    fn advance(&mut self, id: BearerId) -> Result<(), End> {
        let Some(mut bearer) = self.state.bearers.get(&id).cloned() else {
            return Ok(());
        };
        let is_scheduled = matches!(bearer.leg, Leg::Scheduled { .. });
        if !is_scheduled && !bearer.awaits_data_plane() {
            let diagnostic = Some(Diagnostic::GATEWAY_NOT_ESTABLISHED);
            return Err(End::imposed("the gateway did not answer", diagnostic));
        }
        if !self.attempt.placement.is_up(bearer.address()) {
            let deadline = bearer
                .activation
                .and_then(|activation| activation.deadline_ms);
            return match deadline.is_some_and(|deadline| deadline <= self.attempt.now) {
                true => Err(End::imposed("the data plane is not running", None)),
                false => Ok(()),
            };
        }
        let claimed = self
            .attempt
            .claim(bearer.mb2u.port().into(), bearer.flow_name());
        claimed.map_err(|refusal| End::rejected(refusal.into(), None))?;
        if is_scheduled {
            self.log(format!("bearer {id} has reached its start time"));
        }
        if !is_scheduled || self.route(&mut bearer) {
            self.report_active(&mut bearer);
        }
        self.state.bearers.put(bearer);
        Ok(())
    }

    /// Whether the answer to this START has yet to go out, and can still be changed.
    pub(super) fn is_unanswered(&self, activation: &Activation) -> bool {
        let answer = self.state.answers.get(&activation.request);
        !activation.scheduled && answer.is_some_and(|answer| answer.is_held(self.attempt.now))
    }

    fn settle(
        &mut self,
        activation: &Activation,
        result: BearerResult,
        port: u16,
        reason: Option<String>,
    ) {
        let outcome = Settled {
            item: activation.item,
            result,
            port,
            reason,
        };
        self.state.answers.update(&activation.request, |answer| {
            answer
                .hold
                .iter_mut()
                .for_each(|hold| hold.outcomes.push(outcome.clone()));
        });
    }

    /// Tells the server that its START has succeeded, unless it knows.
    pub(super) fn report_active(&mut self, bearer: &mut Bearer) {
        match bearer.activation.take() {
            Some(activation) if self.is_unanswered(&activation) => {
                self.settle(&activation, BearerResult::SUCCESS, bearer.mb2u.port(), None);
            }
            Some(_) => {
                let news = BearerNews {
                    bearer: bearer.id,
                    event: BearerEvent::ACTIVATED,
                    diagnostic: None,
                };
                self.notify(&bearer.server, |notice| notice.events.push(news));
            }
            None => {}
        }
    }

    pub(super) fn end_bearer(&mut self, id: BearerId, end: &End) {
        let Some(bearer) = self.state.bearers.remove(&id) else {
            return;
        };
        self.state
            .rest_port(bearer.mb2u.port(), self.config.ports(), self.attempt.now);
        if let Leg::Sgmb { session, .. } = bearer.leg {
            self.state
                .sessions
                .update(&session, |session| session.stopped = true);
        }
        let Rejection { result, reason } = end.rejection.clone();
        self.log(format!("bearer {id} of {} ended: {reason}", bearer.server));
        match bearer.activation {
            Some(activation) if self.is_unanswered(&activation) => {
                self.settle(&activation, result, 0, Some(reason));
                // The server will never learn of this TMGI.
                if activation.new_tmgi && self.bearers_of(id.tmgi).next().is_none() {
                    self.state.leases.remove(&id.tmgi);
                }
            }
            activation if end.notify => {
                let failed = activation
                    .filter(|activation| activation.scheduled)
                    .map(|_| BearerEvent::START_FAILED);
                let event = BearerEvent::TERMINATED | failed.unwrap_or_default();
                let news = BearerNews {
                    bearer: id,
                    event,
                    diagnostic: end.diagnostic,
                };
                self.notify(&bearer.server, |notice| notice.events.push(news));
            }
            _ => {}
        }
    }

    /// Adds to the GNR that this run sends to `server`.
    pub(super) fn notify(&mut self, server: &str, add: impl FnOnce(&mut Notice)) {
        let begun = self
            .notices
            .get(server)
            .and_then(|serial| self.state.notices.get(serial));
        let roomy =
            begun.filter(|notice| notice.expired.len() + notice.events.len() < MAX_NOTICE_ITEMS);
        let serial = roomy.map(|notice| notice.serial).unwrap_or_else(|| {
            let oldest = self.state.notices.owned_by(server).next();
            if let Some(oldest) =
                oldest.filter(|_| self.state.notices.count_owned_by(server) >= MAX_NOTICES)
            {
                self.state.notices.remove(&oldest);
            }
            let (serial, expires_ms) = (
                self.state.next_serial(),
                after(self.attempt.now, NOTICE_LIFETIME),
            );
            self.state.notices.put(Notice {
                serial,
                server: server.into(),
                expires_ms,
                expired: Vec::new(),
                events: Vec::new(),
            });
            self.notices.insert(server.into(), serial);
            serial
        });
        self.state.notices.update(&serial, add);
    }
}
