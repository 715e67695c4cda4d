//! The HTTP/JSON API. `docs/dataplane-api.md` describes it.

mod tap;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, PathRejection};
use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, put};
use axum::{Json, Router};
use mbms_api::{Changes, Flow, FlowStatus, Instance, Name, Outcome, Refusal, RefusalCode};
use serde::de::DeserializeOwned;

use crate::manager::Manager;

/// Room for a full table whose flows have several ROHC rules each.
const MAX_BODY: usize = 128 << 20;

type Shared = State<Arc<Mutex<Manager>>>;
type Body = Result<Bytes, BytesRejection>;
type Names<T> = Result<Path<T>, PathRejection>;

pub(crate) fn router(manager: Arc<Mutex<Manager>>, instance: Instance) -> Router {
    let unknown = || async { Refused(Refusal::new(RefusalCode::NotFound, "no such route")) };
    Router::new()
        .route("/v1/instance", get(|| async { Json(instance) }))
        .route(
            "/v1/status",
            get(|manager| async { Json(with(manager, |manager| manager.status()).await) }),
        )
        .route(
            "/v1/tables/{table}",
            get(read_table).put(replace_table).patch(change_table),
        )
        .route(
            "/v1/tables/{table}/flows/{flow}",
            put(put_flow).delete(delete_flow),
        )
        .route("/v1/tap", tap::route())
        .fallback(unknown)
        .method_not_allowed_fallback(unknown)
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .with_state(manager)
}

struct Refused(Refusal);

impl IntoResponse for Refused {
    fn into_response(self) -> Response {
        let status = match self.0.code {
            RefusalCode::Invalid => StatusCode::BAD_REQUEST,
            RefusalCode::NotFound => StatusCode::NOT_FOUND,
            RefusalCode::AddressInUse => StatusCode::CONFLICT,
            RefusalCode::Full => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::UNPROCESSABLE_ENTITY,
        };
        (status, Json(self.0)).into_response()
    }
}

fn invalid(error: impl ToString) -> Refused {
    Refused(Refusal::new(RefusalCode::Invalid, error.to_string()))
}

fn parse<T: DeserializeOwned>(body: Body) -> Result<T, Refused> {
    serde_json::from_slice(&body.map_err(invalid)?).map_err(invalid)
}

/// The manager makes system calls and waits for workers, so it gets a thread of its own.
async fn with<T: Send + 'static>(
    State(manager): Shared,
    act: impl FnOnce(&mut Manager) -> T + Send + 'static,
) -> T {
    let task = tokio::task::spawn_blocking(move || {
        act(&mut manager.lock().expect("the manager does not panic"))
    });
    match task.await {
        Ok(result) => result,
        // The process is ending, and the connection with it.
        Err(error) if error.is_cancelled() => std::future::pending().await,
        Err(error) => std::panic::resume_unwind(error.into_panic()),
    }
}

async fn read_table(
    manager: Shared,
    table: Names<Name>,
) -> Result<Json<BTreeMap<Name, FlowStatus>>, Refused> {
    let Path(table) = table.map_err(invalid)?;
    Ok(Json(
        with(manager, move |manager| manager.flows(&table)).await,
    ))
}

async fn replace_table(
    manager: Shared,
    table: Names<Name>,
    body: Body,
) -> Result<Json<Outcome>, Refused> {
    let (Path(table), flows) = (table.map_err(invalid)?, parse(body)?);
    Ok(Json(
        with(manager, move |manager| manager.replace(&table, flows)).await,
    ))
}

async fn change_table(
    manager: Shared,
    table: Names<Name>,
    body: Body,
) -> Result<Json<Outcome>, Refused> {
    let (Path(table), changes) = (table.map_err(invalid)?, parse(body)?);
    Ok(Json(
        with(manager, move |manager| manager.change(&table, changes)).await,
    ))
}

async fn put_flow(
    manager: Shared,
    names: Names<(Name, Name)>,
    body: Body,
) -> Result<StatusCode, Refused> {
    let Path((table, name)) = names.map_err(invalid)?;
    let mut changes = Changes::default();
    changes.put.insert(name, parse::<Flow>(body)?);
    change_one(manager, table, changes).await
}

async fn delete_flow(manager: Shared, names: Names<(Name, Name)>) -> Result<StatusCode, Refused> {
    let Path((table, name)) = names.map_err(invalid)?;
    let mut changes = Changes::default();
    changes.delete.push(name);
    change_one(manager, table, changes).await
}

async fn change_one(manager: Shared, table: Name, changes: Changes) -> Result<StatusCode, Refused> {
    let outcome = with(manager, move |manager| manager.change(&table, changes)).await;
    outcome
        .refused
        .into_values()
        .next()
        .map_or(Ok(StatusCode::NO_CONTENT), |refusal| Err(Refused(refusal)))
}
