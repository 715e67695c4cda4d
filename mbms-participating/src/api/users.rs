//! Announcements, their cancellation, and who listens.

use std::collections::{BTreeMap, BTreeSet};

use axum::Json;
use axum::http::StatusCode;
use mbms_api::Name;
use mbms_mcptt::announcement::{MusikDownload, MusikKind};
use mbms_mcptt::sip::Address;
use mbms_mcptt::{Id, Mikey};
use serde::{Deserialize, Serialize};

use super::Shared;
use super::extract::{Body, Named};
use crate::refusal::{Code, Refusal};
use crate::state::{Bearer, Draft, Listening, Offer, State};

/// These keep an announcement within one SIP message, and a request within a moment's work.
const MAX_BEARERS_OF_A_USER: usize = 16;
const MAX_AREAS_OF_A_USER: usize = 400;
const MAX_MUSIKS_OF_A_USER: usize = 64;
const MAX_MUSIK_GROUPS: usize = 64;
const MAX_USERS_OF_A_REQUEST: usize = 10_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Request<U> {
    bearers: BTreeSet<Name>,
    users: Vec<U>,
}

impl<U> Request<U> {
    fn bearers<'a>(&self, state: &'a State) -> Result<Vec<(&Name, &'a Bearer)>, Refusal> {
        Code::Invalid.unless(!self.bearers.is_empty(), "bearers must list a bearer")?;
        Code::Invalid.unless(
            self.users.len() <= MAX_USERS_OF_A_REQUEST,
            format_args!("users must list at most {MAX_USERS_OF_A_REQUEST}"),
        )?;
        let find = |name| state.bearer(name).map(|bearer| (name, bearer));
        let found: Result<_, _> = self.bearers.iter().map(find).collect();
        found.map_err(|unknown| Code::Invalid.because(unknown))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Recipient {
    id: Id,
    uri: Option<Address>,
    report_suspension: Option<bool>,
    /// The MSCCK of each bearer, encrypted for this user.
    #[serde(default)]
    key_mgmt: BTreeMap<Name, Mikey>,
    musik: Option<MusikDownload>,
}

impl Recipient {
    fn add_to(
        &self,
        state: &State,
        draft: &mut Draft<'_>,
        bearers: &[(&Name, &Bearer)],
    ) -> Result<(), Refusal> {
        let id = &self.id;
        let require = |holds, rule: &str| Code::Invalid.unless(holds, format_args!("{id}: {rule}"));
        let takes_key = |name| {
            (bearers.iter())
                .any(|(it, bearer)| *it == name && bearer.spec.general_purpose.is_some())
        };
        require(
            self.key_mgmt.keys().all(takes_key),
            "key_mgmt must name listed bearers that have a general purpose subchannel",
        )?;
        if let Some(MusikDownload { kind, groups, .. }) = &self.musik {
            let least = usize::from(*kind == MusikKind::Explicit);
            require(
                (least..=MAX_MUSIK_GROUPS).contains(&groups.len()),
                "musik.groups must list at most 64, and for an explicit download at least 1",
            )?;
        }
        let user = draft.user(id)?;
        let uri = self.uri.clone().or(user.uri.take());
        user.uri = uri.or_else(|| id.clone().try_into().ok());
        require(user.uri.is_some(), "an id that is no SIP URI needs a uri")?;
        for (name, _) in bearers {
            let offer = Offer {
                key_management: self.key_mgmt.get(name).cloned(),
                report_suspension: self.report_suspension,
            };
            user.bearers.insert((*name).clone(), offer);
        }
        if let Some(new) = &self.musik {
            (user.musiks).retain(|old| (old.kind, &old.groups) != (new.kind, &new.groups));
            user.musiks.push(new.clone());
        }
        require(
            user.musiks.len() <= MAX_MUSIKS_OF_A_USER,
            "64 MuSiK downloads wait already",
        )?;
        let all = user.bearers.keys().filter_map(|it| state.bearers.get(it));
        let areas: usize = all.map(|it| it.spec.service_areas.len()).sum();
        require(
            areas <= MAX_AREAS_OF_A_USER,
            "a user's bearers have at most 400 service areas in all",
        )?;
        user.changes += 1;
        let is_few = user.bearers.len() <= MAX_BEARERS_OF_A_USER;
        require(is_few, "a user has at most 16 bearers")
    }
}

pub(super) async fn announce(
    app: Shared,
    Body(request): Body<Request<Recipient>>,
) -> Result<StatusCode, Refusal> {
    let has_sip = app.hub.config.sip.is_some();
    Code::Conflict.unless(has_sip, "participating.sip is not configured")?;
    let change = app.hub.change(|state, _| {
        let (bearers, mut draft) = (request.bearers(state)?, Draft::new(state));
        (request.users.iter()).try_for_each(|user| user.add_to(state, &mut draft, &bearers))?;
        Ok((draft.edits(), StatusCode::ACCEPTED))
    });
    change.await
}

pub(super) async fn cancel(
    app: Shared,
    Body(request): Body<Request<Id>>,
) -> Result<StatusCode, Refusal> {
    let change = app.hub.change(|state, _| {
        let (bearers, mut draft) = (request.bearers(state)?, Draft::new(state));
        for id in &request.users {
            let Some(user) = draft.known(id) else {
                continue;
            };
            // One that has failed is tried again.
            user.changes += u64::from(!user.withdrawn.is_empty());
            for (name, bearer) in &bearers {
                user.withdraw(name, bearer);
                user.bearers.remove(name);
            }
        }
        Ok((draft.edits(), StatusCode::ACCEPTED))
    });
    change.await
}

#[derive(Serialize)]
pub(super) struct View {
    uri: Address,
    bearers: Vec<Name>,
    pending: bool,
    failure: Option<String>,
}

pub(super) async fn list(app: Shared) -> Json<BTreeMap<Id, View>> {
    let inner = app.hub.lock();
    let views = inner.state.users.iter().filter_map(|(id, user)| {
        let view = View {
            uri: user.uri.clone()?,
            bearers: user.bearers.keys().cloned().collect(),
            pending: user.changes != 0,
            failure: user.failure.clone(),
        };
        Some((id.clone(), view))
    });
    Json(views.collect())
}

pub(super) async fn listeners(
    app: Shared,
    Named(name): Named,
) -> Result<Json<BTreeMap<Id, Listening>>, Refusal> {
    let state = &app.hub.lock().state;
    state.bearer(&name)?;
    let ids = state.listeners.get(&name).into_iter().flatten();
    let listening = |id: &Id| {
        Some((
            id.clone(),
            state.users.get(id)?.listening.get(&name)?.clone(),
        ))
    };
    Ok(Json(ids.filter_map(listening).collect()))
}
