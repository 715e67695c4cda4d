//! The HTTP/JSON API. `docs/dataplane-api.md` describes it.

mod remote;
mod run;
mod tap;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, PathRejection};
use axum::extract::{DefaultBodyLimit, FromRequestParts, Path, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, put};
use axum::{Extension, Json, Router};
use mbms_api::{Changes, Flow, FlowStatus, Name, Outcome, Refusal, RefusalCode, Status};
use serde::de::DeserializeOwned;

pub(crate) use self::remote::RemoteListener;
pub(crate) use self::run::Run;
use crate::manager::Manager;

/// Room for a full table whose flows have several ROHC rules each.
const MAX_BODY: usize = 128 << 20;

type Shared = State<Arc<Mutex<Manager>>>;
type Body = Result<Bytes, BytesRejection>;
type Names<T> = Result<Path<T>, PathRejection>;

pub(crate) fn router(manager: Arc<Mutex<Manager>>, run: Arc<Run>) -> Router {
    let unknown = || async { Refused(Refusal::new(RefusalCode::NotFound, "no such route")) };
    Router::new()
        .route(
            "/v1/instance",
            get(async |run: Extension<Arc<Run>>| Json(run.instance())),
        )
        .route("/v1/status", get(status))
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
        .layer(Extension(run))
        .with_state(manager)
}

struct Refused(Refusal);

impl IntoResponse for Refused {
    fn into_response(self) -> Response {
        let status = match self.0.code {
            RefusalCode::Invalid => StatusCode::BAD_REQUEST,
            RefusalCode::NotFound => StatusCode::NOT_FOUND,
            RefusalCode::AddressInUse => StatusCode::CONFLICT,
            RefusalCode::Fenced => StatusCode::PRECONDITION_FAILED,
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

/// Whoever makes a write, and in which term.
struct Writer {
    run: Arc<Run>,
    term: Option<u64>,
}

impl<S: Send + Sync> FromRequestParts<S> for Writer {
    type Rejection = Refused;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refused> {
        let Extension(run) =
            (Extension::from_request_parts(parts, state).await).map_err(invalid)?;
        let term = parts.headers.get(mbms_api::TERM_HEADER).map(|text| {
            let term = text.to_str().ok().and_then(|text| text.parse().ok());
            term.ok_or_else(|| invalid("a term is a whole number"))
        });
        let term = term.transpose()?;
        Ok(Self { run, term })
    }
}

impl Writer {
    /// The term is checked under the manager's lock, so no earlier leader's write can follow.
    async fn write(
        self,
        manager: Shared,
        table: Name,
        act: impl FnOnce(&mut Manager, &Name) -> Outcome + Send + 'static,
    ) -> Result<Json<Outcome>, Refused> {
        with(manager, move |manager| {
            self.run.admit(&table, self.term).map_err(Refused)?;
            Ok(Json(act(manager, &table)))
        })
        .await
    }
}

async fn status(manager: Shared, run: Extension<Arc<Run>>) -> Json<Status> {
    let mut status = with(manager, |manager| manager.status()).await;
    status.instance = run.instance();
    Json(status)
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
    writer: Writer,
    table: Names<Name>,
    body: Body,
) -> Result<Json<Outcome>, Refused> {
    let (Path(table), flows) = (table.map_err(invalid)?, parse(body)?);
    let run = writer.run.clone();
    let replace = |manager: &mut Manager, table: &Name| manager.replace(table, flows);
    let outcome = writer.write(manager, table, replace).await?;
    let is_unfit =
        |refusal: &Refusal| matches!(refusal.code, RefusalCode::Full | RefusalCode::Host);
    if !outcome.refused.values().any(is_unfit) {
        run.set_programmed();
    }
    Ok(outcome)
}

async fn change_table(
    manager: Shared,
    writer: Writer,
    table: Names<Name>,
    body: Body,
) -> Result<Json<Outcome>, Refused> {
    let (Path(table), changes) = (table.map_err(invalid)?, parse(body)?);
    let change = |manager: &mut Manager, table: &Name| manager.change(table, changes);
    writer.write(manager, table, change).await
}

async fn put_flow(
    manager: Shared,
    writer: Writer,
    names: Names<(Name, Name)>,
    body: Body,
) -> Result<StatusCode, Refused> {
    let Path((table, name)) = names.map_err(invalid)?;
    let mut changes = Changes::default();
    changes.put.insert(name, parse::<Flow>(body)?);
    change_one(manager, writer, table, changes).await
}

async fn delete_flow(
    manager: Shared,
    writer: Writer,
    names: Names<(Name, Name)>,
) -> Result<StatusCode, Refused> {
    let Path((table, name)) = names.map_err(invalid)?;
    let mut changes = Changes::default();
    changes.delete.push(name);
    change_one(manager, writer, table, changes).await
}

async fn change_one(
    manager: Shared,
    writer: Writer,
    table: Name,
    changes: Changes,
) -> Result<StatusCode, Refused> {
    let change = |manager: &mut Manager, table: &Name| manager.change(table, changes);
    let Json(outcome) = writer.write(manager, table, change).await?;
    outcome
        .refused
        .into_values()
        .next()
        .map_or(Ok(StatusCode::NO_CONTENT), |refusal| Err(Refused(refusal)))
}
