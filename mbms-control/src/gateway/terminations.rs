//! Tells a BM-SC of the sessions whose host stays down (TS 29.061 20.3.4).
//!
//! A tunnel is kept until its STR is answered, so a restart in between loses nothing.

use std::collections::HashSet;
use std::time::Duration;

use mbms_diameter::node::Node;
use mbms_diameter::sgmb::{self, DiagnosticInfo, SESSION_TERMINATION, Str};
use tokio::task::JoinSet;

use crate::ledger::{Carried, Ledger};
use crate::signalling::{destination, next_hop};
use crate::state::Tunnel;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// Unanswered STRs at a time.
const WINDOW: usize = 256;
/// Termination-Cause (RFC 6733 8.15).
const LINK_BROKEN: u32 = 5;

/// A BM-SC and a Session-Id.
type Session = (String, String);

#[derive(Default)]
pub(super) struct Terminations {
    in_flight: HashSet<Session>,
    /// Each with whether the BM-SC now knows.
    answers: JoinSet<(Session, bool)>,
}

impl Terminations {
    pub(super) fn send(&mut self, ledger: &Ledger<Tunnel>, node: &Node) {
        let lost = ledger.lost_addresses();
        if lost.is_empty() || !ledger.is_leading() {
            return;
        }
        let mut body = Str::default();
        body.cause = Some(LINK_BROKEN);
        body.diagnostic = Some(DiagnosticInfo::USER_PLANE_FAILURE);
        for tunnel in
            (ledger.state.tunnels.iter()).filter(|tunnel| lost.contains(&tunnel.address()))
        {
            let session = (tunnel.bmsc.clone(), tunnel.session_id.clone());
            let bmsc = ledger
                .config
                .bmscs()
                .find(|party| party.host == tunnel.bmsc);
            if let Some(hop) = bmsc.and_then(|party| next_hop(node, party))
                && self.in_flight.len() < WINDOW
                && self.in_flight.insert(session.clone())
            {
                let to = destination(&*ledger.config, &ledger.state, &tunnel.bmsc);
                let request = node.new_request(
                    &sgmb::GATEWAY,
                    SESSION_TERMINATION,
                    Some(&session.1),
                    &to,
                    &body,
                );
                let answer = node.send(hop, request, ANSWER_TIMEOUT);
                self.answers.spawn(async move {
                    let fault = answer.await.map(|answer| answer.body::<Str>().err());
                    let knows = fault
                        .is_ok_and(|fault| fault.is_none_or(|fault| !fault.code.is_undelivered()));
                    (session, knows)
                });
            }
        }
    }

    /// The sessions that can be closed now.
    pub(super) fn answered(&mut self) -> Vec<Session> {
        let mut closed = Vec::new();
        while let Some(Ok((session, knows))) = self.answers.try_join_next() {
            self.in_flight.remove(&session);
            closed.extend(knows.then_some(session));
        }
        closed
    }
}
