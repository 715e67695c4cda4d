//! The BM-SC's side of SGmb (TS 29.061 20.3, TS 23.007 17A).
//!
//! A session records what the gateway holds and what it should hold. The next request follows
//! from the difference, so nothing is lost while the gateway is away or this process restarts.

use std::net::{IpAddr, SocketAddr};

use mbms_diameter::codec::{Fault, ResultCode};
use mbms_diameter::mb2c::{BearerResult, Diagnostic};
use mbms_diameter::sgmb::{DataMode, DiagnosticInfo, Flags, MULTICAST_PORT, Raa, Rar, Str};
use mbms_diameter::{Action, CellList, Features, ServiceArea};

use super::lifecycle::End;
use super::{Engine, Rejection};
use crate::config::{BmscConfig, Section, Sgmb};
use crate::ledger::Carried;
use crate::state::{BearerId, Leg, Millis, Session, State};

pub(super) const FEATURES: Features = Features(Features::HEARTBEAT.0 | Features::CELL_LIST.0);
const E_UTRAN: u32 = 1;
const PORT_REQUIRED: u32 = 1;
/// The least that MBMS-Time-To-Data-Transfer can say: one second.
const DATA_AT_ONCE: u8 = 0;

/// Which request an answer belongs to.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sent {
    pub(super) serial: u64,
    pub(super) action: Action,
    pub(super) revision: u64,
}

/// The request that a session needs now. `repeat` says that the gateway may have seen a START.
pub(super) fn next_request(
    state: &State,
    config: &BmscConfig,
    sgmb: &Sgmb,
    session: &Session,
    repeat: bool,
    now: Millis,
) -> (Sent, Rar) {
    let bearer = state
        .bearers
        .get(&session.bearer)
        .filter(|_| !session.stopped);
    let action = match (bearer, session.acknowledged) {
        (None, _) => Action::Stop,
        (Some(_), None) => Action::Start,
        (Some(_), Some(_)) => Action::Update,
    };
    let mut rar = Rar::new(action, state.restart_counter());
    (rar.tmgi, rar.flow_id) = (Some(session.bearer.tmgi), Some(session.bearer.flow_id));
    if let Some(bearer) = bearer {
        rar.area = ServiceArea::new(bearer.coverage.areas.clone());
        rar.cells = CellList::new(bearer.coverage.cells.clone());
        rar.qos = Some(bearer.quality.qos());
        rar.duration = state
            .leases
            .get(&bearer.id.tmgi)
            .map(|lease| lease.time_left(now));
        rar.time_to_data = Some(DATA_AT_ONCE);
        rar.access = Some(E_UTRAN);
        if action == Action::Start {
            rar.features = FEATURES.announce();
            rar.set_mmes(&sgmb.mmes);
            rar.port_required = Some(PORT_REQUIRED);
            rar.data_mode = Some(DataMode::Unicast);
            if let Some((source, group)) = config.source(bearer.address()).zip(sgmb.multicast_group)
            {
                rar.offer_multicast(SocketAddr::new(source, bearer.mb2u.port()), group);
            }
            rar.flags = (repeat || bearer.activation.is_none()).then_some(Flags::RE_ESTABLISHMENT);
        }
    }
    (
        Sent {
            serial: session.serial,
            action,
            revision: session.revision,
        },
        rar,
    )
}

/// Where the gateway wants SGi-mb.
fn destination(sgmb: &Sgmb, source: Option<IpAddr>, raa: &Raa) -> Option<SocketAddr> {
    if raa.data_mode == Some(DataMode::Multicast) {
        return Some(SocketAddr::new(sgmb.multicast_group?, MULTICAST_PORT));
    }
    raa.unicast()
        .find(|address| source.is_none_or(|source| source.is_ipv4() == address.is_ipv4()))
}

fn refusal(fault: &Fault) -> End {
    let (result, diagnostic) = match fault.code {
        ResultCode::OUT_OF_RESOURCES => (
            BearerResult::NO_RESOURCES,
            Diagnostic::GATEWAY_TRANSIENT_ERROR,
        ),
        ResultCode::UNKNOWN_SERVICE_AREA => (
            BearerResult::UNKNOWN_AREA,
            Diagnostic::GATEWAY_PERMANENT_ERROR,
        ),
        _ => (
            BearerResult::SYSTEM_ERROR,
            Diagnostic::GATEWAY_PERMANENT_ERROR,
        ),
    };
    End::rejected(
        Rejection::new(result, format!("the gateway answered: {}", fault.code)),
        Some(diagnostic),
    )
}

impl Engine<'_> {
    pub(super) fn open_session(&mut self, bearer: BearerId) -> u64 {
        let serial = self.state.next_serial();
        let id = format!(
            "{};{};{serial};sgmb",
            self.config.diameter.host,
            self.state.restart_counter()
        );
        self.state.sessions.put(Session {
            serial,
            id,
            bearer,
            stopped: false,
            revision: 0,
            acknowledged: None,
        });
        serial
    }

    pub(super) fn revise_session(&mut self, leg: Leg) {
        if let Leg::Sgmb { session, .. } = leg {
            self.state
                .sessions
                .update(&session, |session| session.revision += 1);
        }
    }

    pub(super) fn gateway_answered(
        &mut self,
        sgmb: &Sgmb,
        sent: Sent,
        answer: &Result<Raa, Fault>,
    ) {
        let Some(session) = self.state.sessions.get(&sent.serial).cloned() else {
            return;
        };
        let acknowledge = |session: &mut Session| session.acknowledged = Some(sent.revision);
        match (sent.action, answer) {
            (Action::Stop, _) => drop(self.state.sessions.remove(&sent.serial)),
            _ if session.stopped => {}
            (Action::Start, Ok(raa)) => {
                let heartbeat = Features::announced(&raa.features)
                    .is_some_and(|common| common.contains(Features::HEARTBEAT));
                self.state
                    .update_remote(&sgmb.host, |remote| remote.heartbeat = Some(heartbeat));
                self.state.sessions.update(&sent.serial, acknowledge);
                if let Err(end) = self.establish(&session, sgmb, raa) {
                    self.end_bearer(session.bearer, &end);
                }
            }
            (Action::Start, Err(fault)) => {
                self.end_bearer(session.bearer, &refusal(fault));
                self.state.sessions.remove(&sent.serial);
            }
            (_, Err(fault)) if fault.code == ResultCode::UNKNOWN_SESSION => {
                self.start_again(sent.serial)
            }
            // The gateway has restarted since this UPDATE was sent.
            _ if session.acknowledged.is_none() => {}
            (_, answer) => {
                if let Err(fault) = answer {
                    self.log(format!("the gateway refused an update of bearer {}, which goes on as it was: {fault}", session.bearer));
                }
                self.state.sessions.update(&sent.serial, acknowledge);
            }
        }
    }

    fn establish(&mut self, session: &Session, sgmb: &Sgmb, raa: &Raa) -> Result<(), End> {
        let Some(mut bearer) = self.state.bearers.get(&session.bearer).cloned() else {
            return Ok(());
        };
        let unusable = || {
            End::imposed(
                "the gateway gave no usable SGi-mb address",
                Some(Diagnostic::GATEWAY_PERMANENT_ERROR),
            )
        };
        let source = self.config.source(bearer.address());
        let destination = destination(sgmb, source, raa).ok_or_else(unusable)?;
        self.attempt
            .claim(0, bearer.flow_name())
            .map_err(|refusal| End::rejected(refusal.into(), None))?;
        // Only now is the port put to the test. It can change while nobody has been told of it.
        let untold = bearer
            .activation
            .as_ref()
            .is_some_and(|activation| self.is_unanswered(activation));
        if untold
            && !destination.ip().is_multicast()
            && self.attempt.is_busy(bearer.mb2u.port())
            && let Some(other) = self.state.free_port(self.config.ports(), self.attempt)
        {
            self.state.take_port(other);
            bearer.mb2u.set_port(other);
        }
        bearer.leg = Leg::Sgmb {
            session: session.serial,
            destination: Some(destination),
        };
        if self.attempt.placement.is_up(bearer.address()) {
            self.report_active(&mut bearer);
        }
        self.log(format!(
            "the gateway takes bearer {} at {destination}",
            bearer.id
        ));
        self.state.bearers.put(bearer);
        Ok(())
    }

    /// The gateway has lost the session. Its old port may be another bearer's by now.
    fn start_again(&mut self, serial: u64) {
        let Some(mut session) = self
            .state
            .sessions
            .remove(&serial)
            .filter(|session| !session.stopped)
        else {
            return;
        };
        session.acknowledged = None;
        self.state.bearers.update(&session.bearer, |bearer| {
            bearer.leg = Leg::Sgmb {
                session: serial,
                destination: None,
            }
        });
        self.state.sessions.put(session);
    }

    pub(super) fn gateway_restarted(&mut self) {
        self.state
            .sessions
            .keys()
            .into_iter()
            .for_each(|serial| self.start_again(serial));
        self.log(format!(
            "the gateway has restarted; re-establishing {} sessions",
            self.state.sessions.len()
        ));
    }

    pub(super) fn gateway_lost(&mut self) {
        let end = End::imposed(
            "the path to the gateway failed",
            Some(Diagnostic::PATH_FAILURE_LASTING),
        );
        let live = self
            .state
            .sessions
            .iter()
            .filter(|session| !session.stopped);
        for id in live.map(|session| session.bearer).collect::<Vec<_>>() {
            self.end_bearer(id, &end);
        }
    }

    /// Carries out an STR, and tells whether the session was known.
    pub(super) fn gateway_terminated(&mut self, session_id: &str, request: &Str) -> bool {
        let serial = session_id
            .rsplit(';')
            .nth(1)
            .and_then(|serial| serial.parse().ok());
        let known = serial.and_then(|serial| self.state.sessions.get(&serial));
        let Some(session) = known.filter(|session| session.id == session_id).cloned() else {
            return false;
        };
        let diagnostic = match request.diagnostic {
            Some(info) if info.contains(DiagnosticInfo::USER_PLANE_FAILURE) => {
                Diagnostic::GATEWAY_USER_PLANE_FAILURE
            }
            _ => Diagnostic::GATEWAY_PERMANENT_ERROR,
        };
        if !session.stopped {
            self.end_bearer(
                session.bearer,
                &End::imposed("the gateway ended its session", Some(diagnostic)),
            );
        }
        self.state.sessions.remove(&session.serial);
        true
    }
}
