//! Sends each user who is due one an announcement, and records how it went.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use mbms_mcptt::Id;
use mbms_mcptt::announcement::{Announcement, Audio};
use mbms_mcptt::sip::{Address, Agent};
use tokio::task::JoinSet;

use crate::events::Event;
use crate::hub::Hub;
use crate::state::{Draft, State};

/// The most announcements that wait for their response. One that gets none waits 32 s.
const WINDOW: usize = 1024;
/// How many are begun at a time, so that neither the proxy nor our timers meet a burst.
const BURST: usize = 16;
const PAUSE: Duration = Duration::from_millis(10);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

struct Letter {
    user: Id,
    to: Option<Address>,
    announcement: Announcement,
    is_ipv6: bool,
    /// The user's changes that it covers.
    changes: u64,
    /// Whether the response said that the user is not there, and so has nothing to forget.
    is_gone: bool,
}

/// A letter, and why it failed if it did.
type Outcome = (Letter, Option<String>);

pub(crate) async fn run(hub: Arc<Hub>, agent: Arc<Agent>, audio: Audio) {
    // One at a time for each user, so that none overtakes another.
    let (mut under_way, mut tasks) = (BTreeSet::new(), JoinSet::new());
    loop {
        let room = BURST.min(WINDOW - under_way.len());
        let letters = next_letters(&hub.lock().state, &under_way, room);
        let has_more = letters.len() == BURST;
        for letter in letters {
            under_way.insert(letter.user.clone());
            tasks.spawn(send(agent.clone(), audio.clone(), letter));
        }
        let mut outcomes = Vec::new();
        tokio::select! {
            () = tokio::time::sleep(PAUSE), if has_more => {}
            () = hub.users_changed.notified(), if !has_more => {}
            Some(first) = tasks.join_next(), if !has_more => outcomes.extend(first),
        }
        outcomes.extend(std::iter::from_fn(|| tasks.try_join_next()).flatten());
        while record(&hub, &outcomes).await.is_err() {
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
        for (letter, failure) in outcomes {
            under_way.remove(&letter.user);
            if !letter.announcement.bearers.is_empty() {
                report(&hub, letter.user, failure);
            }
        }
    }
}

fn next_letters(state: &State, under_way: &BTreeSet<Id>, most: usize) -> Vec<Letter> {
    let letters = state.pending.difference(under_way).filter_map(|id| {
        let user = state.users.get(id)?;
        let mut bearers = user.bearers.keys().flat_map(|it| state.bearers.get(it));
        Some(Letter {
            user: id.clone(),
            to: user.uri.clone(),
            announcement: user.announcement(id, state),
            is_ipv6: bearers.next().is_some_and(|first| first.spec.is_ipv6()),
            changes: user.changes,
            is_gone: false,
        })
    });
    letters.take(most).collect()
}

async fn send(agent: Arc<Agent>, audio: Audio, mut letter: Letter) -> Outcome {
    // While the user's bearers wait for their TMGIs, there is nothing to tell.
    let failure = match &letter.to {
        Some(to) if !letter.announcement.bearers.is_empty() => {
            let body = letter.announcement.to_body(&audio, letter.is_ipv6);
            match agent.send(to, &body).await {
                Ok(200..300) => None,
                Ok(status) => {
                    letter.is_gone = matches!(status, 404 | 410 | 480 | 604);
                    Some(format!("SIP status {status}"))
                }
                Err(error) => Some(error.to_string()),
            }
        }
        _ => None,
    };
    (letter, failure)
}

async fn record(hub: &Hub, outcomes: &[Outcome]) -> Result<(), crate::refusal::Refusal> {
    let edit = hub.edit(|state| {
        let mut draft = Draft::new(state);
        for (letter, failure) in outcomes {
            let Some(user) = draft.known(&letter.user) else {
                continue;
            };
            let told = &letter.announcement;
            let has_arrived = failure.is_none() && !told.bearers.is_empty();
            (user.musiks).retain(|musik| !has_arrived || told.musik.as_ref() != Some(musik));
            if user.changes == letter.changes {
                user.withdrawn.retain(|_| !has_arrived && !letter.is_gone);
                user.changes = u64::from(has_arrived && !user.musiks.is_empty());
                user.failure.clone_from(failure);
            }
        }
        draft.edits()
    });
    edit.await
}

fn report(hub: &Hub, user: Id, failure: Option<String>) {
    let status = &mut hub.lock().status;
    hub.emit(match failure {
        None => {
            status.announcements_sent += 1;
            Event::Announced { user }
        }
        Some(reason) => {
            status.announcements_failed += 1;
            tracing::warn!(%user, reason, "an announcement failed");
            Event::AnnouncementFailed { user, reason }
        }
    });
}
