//! The HTTP/JSON API, which `openapi.json` describes.

mod bearers;
mod extract;
mod groups;
mod keys;
mod listen;
mod users;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{self, Next};
use axum::response::sse::{self, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post, put};
use axum::{Json, Router};
use tokio::sync::Mutex;
use tokio::sync::broadcast::error::RecvError;

use crate::events::Event;
use crate::groups::Groups;
use crate::hub::Hub;
use crate::link;
use crate::media::Table;
use crate::refusal::Code;
pub(crate) use listen::{serve_tcp, serve_unix};

const MAX_BODY: usize = 8 << 20;
const DESCRIPTION: &str = include_str!("../../openapi.json");

pub(crate) struct App {
    pub(crate) hub: Arc<Hub>,
    pub(crate) table: Arc<Table>,
    pub(crate) groups: Mutex<Groups>,
    pub(crate) links: BTreeMap<String, link::Handle>,
}

type Shared = State<Arc<App>>;

pub(crate) fn router(app: App) -> Router {
    let description = async || ([(CONTENT_TYPE, "application/json")], DESCRIPTION);
    Router::new()
        .route("/v1/openapi.json", get(description))
        .route(
            "/v1/status",
            get(async |app: Shared| Json(app.hub.status())),
        )
        .route("/v1/events", get(events))
        .route("/v1/bearers", get(bearers::list))
        .route(
            "/v1/bearers/{name}",
            get(bearers::get).put(bearers::put).delete(bearers::delete),
        )
        .route("/v1/bearers/{name}/listeners", get(users::listeners))
        .route("/v1/bearers/{name}/monitoring", post(bearers::monitoring))
        .route(
            "/v1/bearers/{name}/mscck",
            put(keys::put_mscck).delete(keys::delete_mscck),
        )
        .route("/v1/groups", get(groups::list))
        .route(
            "/v1/groups/{name}",
            get(groups::get).put(groups::put).delete(groups::delete),
        )
        .route("/v1/groups/{name}/conversation", delete(groups::release))
        .route("/v1/groups/{name}/paging", post(groups::page))
        .route(
            "/v1/groups/{name}/musik",
            put(keys::put_musik).delete(keys::delete_musik),
        )
        .route("/v1/announcements", get(users::list).post(users::announce))
        .route("/v1/cancellations", post(users::cancel))
        .fallback(async || Code::NotFound.because("no such route"))
        .method_not_allowed_fallback(async || Code::MethodNotAllowed.because("no such method"))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .layer(middleware::from_fn(to_the_end))
        .with_state(Arc::new(app))
}

/// A change is not left half made when its client goes away.
async fn to_the_end(request: Request, next: Next) -> Response {
    let response = tokio::spawn(next.run(request)).await;
    response.unwrap_or_else(|error| Code::Unavailable.because(error).into_response())
}

async fn events(app: Shared) -> impl IntoResponse {
    let start = (Some(Event::Resync), app.hub.subscribe());
    let stream = futures_util::stream::unfold(start, async |(first, mut events)| {
        let event = match first {
            Some(first) => first,
            None => match events.recv().await {
                Ok(event) => event,
                Err(RecvError::Closed) => return None,
                Err(RecvError::Lagged(_)) => {
                    events = events.resubscribe();
                    Event::Resync
                }
            },
        };
        Some((sse::Event::default().json_data(event), (None, events)))
    });
    Sse::new(stream).keep_alive(KeepAlive::default())
}
