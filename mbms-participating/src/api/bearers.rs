//! `/v1/bearers`

use std::collections::BTreeMap;
use std::net::SocketAddr;

use axum::Json;
use axum::http::StatusCode;
use mbms_api::Name;
use mbms_diameter::Tmgi;
use mbms_mcptt::mcmc::Message;
use serde::{Deserialize, Serialize};

use super::extract::{Body, Named, created};
use super::keys::KeyView;
use super::{App, Shared};
use crate::hub::Inner;
use crate::refusal::{Code, Refusal};
use crate::spec::BearerSpec;
use crate::state::{Bearer, Slot};

const MAX_ALTERNATIVES: usize = 32;

#[derive(Serialize)]
pub(super) struct View {
    settings: BearerSpec,
    active: bool,
    problem: Option<String>,
    tmgi: Option<Tmgi>,
    mb2u: Option<SocketAddr>,
    general_purpose_ssrc: Option<u32>,
    mscck: Option<KeyView>,
    bit_rate_in_use: u64,
    listeners: usize,
}

fn view(inner: &Inner, name: &Name, bearer: &Bearer) -> View {
    View {
        settings: bearer.spec.clone(),
        active: bearer.flow_id.is_some(),
        problem: bearer.problem.clone(),
        tmgi: bearer.tmgi,
        mb2u: bearer.flow_id.map(|_| bearer.mb2u),
        general_purpose_ssrc: bearer.spec.general_purpose.map(|_| bearer.ssrc),
        mscck: KeyView::of(inner, &Slot::Mscck(name.clone())),
        bit_rate_in_use: inner.engine.bit_rate_in_use(name),
        listeners: inner.state.listener_count(name),
    }
}

pub(super) async fn list(app: Shared) -> Json<BTreeMap<Name, View>> {
    let inner = app.hub.lock();
    let bearers = inner.state.bearers.iter();
    Json((bearers.map(|(name, it)| (name.clone(), view(&inner, name, it)))).collect())
}

pub(super) async fn get(app: Shared, Named(name): Named) -> Result<Json<View>, Refusal> {
    let inner = app.hub.lock();
    Ok(Json(view(&inner, &name, inner.state.bearer(&name)?)))
}

impl App {
    async fn ask(
        &self,
        bmsc: &str,
        name: &Name,
        spec: Option<BearerSpec>,
    ) -> Result<bool, Refusal> {
        let link = self.links.get(bmsc);
        let link = link.ok_or_else(|| Code::Invalid.because("the BM-SC is not configured"))?;
        link.ask(name, spec).await
    }
}

pub(super) async fn put(
    app: Shared,
    Named(name): Named,
    Body(spec): Body<BearerSpec>,
) -> Result<(StatusCode, Json<View>), Refusal> {
    let spec = spec.complete(&app.hub.config)?;
    app.table.require_up().await?;
    let bmsc = spec.bmsc.clone();
    let is_new = app.ask(&bmsc, &name, Some(spec)).await?;
    if let Err(refusal) = app.table.sync_bearer(&name).await {
        if is_new && refusal.code == Code::Full {
            app.ask(&bmsc, &name, None).await?;
        }
        return Err(refusal);
    }
    Ok((created(is_new), get(app, Named(name)).await?))
}

pub(super) async fn delete(app: Shared, Named(name): Named) -> Result<StatusCode, Refusal> {
    let bmsc = app.hub.lock().state.bearer(&name)?.spec.bmsc.clone();
    app.ask(&bmsc, &name, None).await?;
    // A data plane that is not running has no flows.
    let _ = app.table.sync().await;
    Ok(StatusCode::NO_CONTENT)
}

/// What a Bearer Announcement message says of a bearer.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Monitoring {
    active: bool,
    /// The bearer that carries the message.
    over: Option<Name>,
    #[serde(default)]
    alternative_tmgis: Vec<mbms_mcptt::Tmgi>,
}

pub(super) async fn monitoring(
    app: Shared,
    Named(name): Named,
    Body(body): Body<Monitoring>,
) -> Result<StatusCode, Refusal> {
    Code::Invalid.unless(
        body.alternative_tmgis.len() <= MAX_ALTERNATIVES,
        format_args!("alternative_tmgis must list at most {MAX_ALTERNATIVES}"),
    )?;
    app.table.require_up().await?;
    app.hub.drive(|engine, state, _| {
        let bearer = state.bearer(&name)?;
        let tmgi = (bearer.tmgi).ok_or_else(|| Code::Conflict.because("the bearer has no TMGI"))?;
        let message = Message::BearerAnnouncement {
            tmgi: tmgi.0.into(),
            alternatives: body.alternative_tmgis,
            monitoring: Some(body.active),
        };
        let over = body.over.as_ref().or(bearer.spec.mapped_by.as_ref());
        engine.send_on(state, over.unwrap_or(&name), &message)
    })?;
    Ok(StatusCode::NO_CONTENT)
}
