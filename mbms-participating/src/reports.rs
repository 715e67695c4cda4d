//! Takes the clients' listening and suspension reports, and answers once they are on record.

use std::sync::Arc;

use mbms_api::Name;
use mbms_mcptt::report::{self, Report};
use mbms_mcptt::sip::Incoming;
use mbms_mcptt::{Id, Tmgi};
use tokio::sync::mpsc;

use crate::events::Event;
use crate::hub::Hub;
use crate::refusal::Refusal;
use crate::state::{Draft, Listening, State};

/// Reports that arrive together share one commit.
const BATCH: usize = 64;
/// The sessions that are kept for one user on one bearer. In others the user counts as on unicast.
const MAX_SESSIONS: usize = 64;

pub(crate) async fn run(hub: Arc<Hub>, mut requests: mpsc::Receiver<Incoming>) {
    let mut batch = Vec::new();
    while requests.recv_many(&mut batch, BATCH).await != 0 {
        let mut reports = Vec::new();
        for request in batch.drain(..) {
            match Report::from_body(&request.body) {
                Ok(report) => reports.push((request, report)),
                Err(bad) => request.respond(bad.status(), &bad.to_string()),
            }
        }
        let change = hub.change(|state, _| {
            let (mut draft, mut events) = (Draft::new(state), Vec::new());
            let answers = reports.iter().map(|(request, report)| {
                let Some(user) = identify(state, request.sender.as_ref(), report) else {
                    return (400, "the request names no user".into());
                };
                match take(state, &mut draft, &user, report, &mut events) {
                    Ok(()) => (200, String::new()),
                    Err(refusal) => (503, refusal.message),
                }
            });
            let answers: Vec<_> = answers.collect();
            Ok((draft.edits(), (answers, events)))
        });
        let (answers, events) = (change.await)
            .unwrap_or_else(|_| (vec![(500, "cannot store it".into()); reports.len()], vec![]));
        events.into_iter().for_each(|event| hub.emit(event));
        for ((request, _), (status, problem)) in reports.into_iter().zip(answers) {
            request.respond(status, &problem);
        }
    }
}

/// The address, which the network asserts, counts for more than what the client writes in the body.
fn identify(state: &State, sender: Option<&Id>, report: &Report) -> Option<Id> {
    let at_address: Vec<_> = sender.map_or_else(Vec::new, |sender| {
        let least = "!".parse().expect("it is an id");
        let entries = state.addresses.range((sender.clone(), least)..);
        let entries = entries.take_while(|(address, _)| address == sender);
        entries.map(|(_, user)| user).collect()
    });
    // Otherwise one client could have another taken off unicast.
    let is_unclaimed = |id: &Id| state.users.get(id).is_none_or(|user| user.uri.is_none());
    let may_be = |id: &&Id| at_address.contains(id) || at_address.is_empty() && is_unclaimed(id);
    let user = report.user.as_ref().filter(may_be);
    user.or(at_address.first().copied()).or(sender).cloned()
}

/// Our bearers among these TMGIs. A client may report others too.
fn bearers<'a>(state: &'a State, tmgis: &'a [Tmgi]) -> impl Iterator<Item = &'a Name> {
    let is_listed = |ours: Tmgi| tmgis.iter().any(|tmgi| tmgi.matches(ours));
    let bearers = state.bearers.iter();
    let listed = bearers.filter(move |(_, it)| it.tmgi.is_some_and(|it| is_listed(it.0.into())));
    listed.map(|(name, _)| name)
}

fn take(
    state: &State,
    draft: &mut Draft<'_>,
    id: &Id,
    report: &Report,
    events: &mut Vec<Event>,
) -> Result<(), Refusal> {
    let user = draft.user(id)?;
    for status in &report.listening {
        for name in bearers(state, &status.tmgis) {
            follow(user.listening.entry(name.clone()).or_default(), status);
        }
    }
    user.listening.retain(|_, listening| listening.is_any());
    for status in &report.suspension {
        for name in bearers(state, &status.tmgis) {
            if let Some(listening) = user.listening.get_mut(name) {
                listening.suspending = status.suspending;
            }
            events.push(Event::Suspension {
                user: id.clone(),
                bearer: name.clone(),
                suspending: status.suspending,
            });
        }
    }
    Ok(())
}

/// TS 24.379 F.2.3. In doubt a user does not listen, and so is served by unicast.
fn follow(listening: &mut Listening, status: &report::Listening) {
    match (&status.session, status.listening) {
        (Some(session), true) if listening.sessions.len() < MAX_SESSIONS => {
            listening.sessions.insert(session.clone());
        }
        (Some(_), true) => {}
        (Some(session), false) => drop(listening.sessions.remove(session)),
        // The general purpose subchannel alone means that no Map has been received.
        (None, _) => listening.sessions.clear(),
    }
    if let Some(general_purpose) = status.general_purpose {
        // Beside a session, the status is about that session alone.
        listening.general_purpose =
            general_purpose && (status.listening || status.session.is_some());
    }
}
