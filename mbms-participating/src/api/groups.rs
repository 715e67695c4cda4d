//! `/v1/groups`

use std::collections::BTreeMap;
use std::net::SocketAddr;

use axum::Json;
use axum::http::StatusCode;
use mbms_api::Name;
use serde::Serialize;

use super::extract::{Body, Named, created};
use super::keys::KeyView;
use super::{App, Shared};
use crate::engine::TalkView;
use crate::events::Ending;
use crate::hub::Inner;
use crate::refusal::Refusal;
use crate::spec::GroupSpec;
use crate::state::{Group, Slot};

#[derive(Serialize)]
pub(super) struct View {
    settings: GroupSpec,
    media: SocketAddr,
    floor_control: SocketAddr,
    musik: Option<KeyView>,
    conversation: Option<TalkView>,
}

fn view(app: &App, inner: &Inner, name: &Name, group: &Group) -> View {
    let media = &app.hub.config.media;
    View {
        settings: group.spec.clone(),
        media: media.at(group.media_port),
        floor_control: media.at(group.floor_port),
        musik: KeyView::of(inner, &Slot::Musik(name.clone())),
        conversation: inner.engine.view(name),
    }
}

pub(super) async fn list(app: Shared) -> Json<BTreeMap<Name, View>> {
    let inner = app.hub.lock();
    let groups = inner.state.groups.iter();
    Json((groups.map(|(name, it)| (name.clone(), view(&app, &inner, name, it)))).collect())
}

pub(super) async fn get(app: Shared, Named(name): Named) -> Result<Json<View>, Refusal> {
    let inner = app.hub.lock();
    Ok(Json(view(&app, &inner, &name, inner.state.group(&name)?)))
}

pub(super) async fn put(
    app: Shared,
    Named(name): Named,
    Body(spec): Body<GroupSpec>,
) -> Result<(StatusCode, Json<View>), Refusal> {
    app.table.require_up().await?;
    let is_new = app.groups.lock().await.put(&name, spec).await?;
    Ok((created(is_new), get(app, Named(name)).await?))
}

pub(super) async fn delete(app: Shared, Named(name): Named) -> Result<StatusCode, Refusal> {
    app.groups.lock().await.delete(&name).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn release(app: Shared, Named(name): Named) -> Result<StatusCode, Refusal> {
    app.hub.drive(|engine, state, _| {
        engine.release(state, &name, Ending::Released);
        state.group(&name).map(drop)
    })?;
    // Otherwise a restart could find the conversation in the data plane, and resume it.
    let _ = app.table.sync().await;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn page(app: Shared, Named(name): Named) -> Result<StatusCode, Refusal> {
    app.hub.drive(|engine, state, _| {
        state.group(&name)?;
        engine.page(state, &name)
    })?;
    Ok(StatusCode::NO_CONTENT)
}
