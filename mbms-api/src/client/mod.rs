//! An HTTP client for a data plane.

mod tap;

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::{Method, Request, Response, StatusCode, header};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::UnixStream;

pub use self::tap::Tap;
use crate::connection::{Cause, Connections, Stream};
use crate::{Changes, Flow, FlowStatus, Instance, Name, Outcome, Refusal, Status, TERM_HEADER};

const TIMEOUT: Duration = Duration::from_secs(10);

/// A request to the data plane failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// No usable answer came. A change may or may not have been applied.
    #[error("no answer from the data plane at {place}: {cause}")]
    Unreachable {
        /// Where it was looked for.
        place: String,
        /// What went wrong.
        cause: Cause,
    },
    /// The data plane said no, and changed nothing.
    #[error("the data plane refused: {0}")]
    Refused(Refusal),
}

/// Talks to one data plane. A change has reached the workers by the time its call returns.
#[derive(Debug, Clone)]
pub struct Client {
    connections: Arc<Connections>,
    term: Option<u64>,
}

impl Client {
    /// A client for the Unix socket at this path.
    pub fn new(socket: impl Into<PathBuf>) -> Self {
        let socket = socket.into();
        let place = socket.display().to_string();
        Self::with_dialer(place, move || UnixStream::connect(socket.clone()))
    }

    /// A client whose connections `dial` opens, for instance with TLS. `place` is for messages.
    pub fn with_dialer<S: Stream, F: Future<Output = io::Result<S>> + Send + 'static>(
        place: String,
        dial: impl Fn() -> F + Send + Sync + 'static,
    ) -> Self {
        Self {
            connections: Arc::new(Connections::new(place, dial)),
            term: None,
        }
    }

    /// Makes every write in this term. The data plane refuses it once it has seen a later one.
    pub fn fenced(self, term: u64) -> Self {
        let term = Some(term);
        Self { term, ..self }
    }

    /// Where the data plane is.
    pub fn place(&self) -> &str {
        &self.connections.place
    }

    /// Which run of the data plane this is. Cheap enough to poll for restarts.
    pub async fn instance(&self) -> Result<Instance, ClientError> {
        self.call(Method::GET, "/v1/instance", None::<&()>).await
    }

    /// Modes in effect, workers and total counters.
    pub async fn status(&self) -> Result<Status, ClientError> {
        self.call(Method::GET, "/v1/status", None::<&()>).await
    }

    /// The flows of a table, with their counters.
    pub async fn flows(&self, table: &Name) -> Result<BTreeMap<Name, FlowStatus>, ClientError> {
        self.call(Method::GET, &format!("/v1/tables/{table}"), None::<&()>)
            .await
    }

    /// Adds or changes a flow. Putting an unchanged flow disturbs nothing.
    pub async fn put(&self, table: &Name, name: &Name, flow: &Flow) -> Result<(), ClientError> {
        self.call(
            Method::PUT,
            &format!("/v1/tables/{table}/flows/{name}"),
            Some(flow),
        )
        .await
    }

    /// Removes a flow, if it is there.
    pub async fn delete(&self, table: &Name, name: &Name) -> Result<(), ClientError> {
        self.call(
            Method::DELETE,
            &format!("/v1/tables/{table}/flows/{name}"),
            None::<&()>,
        )
        .await
    }

    /// Deletes and puts many flows in one request.
    pub async fn change(&self, table: &Name, changes: &Changes) -> Result<Outcome, ClientError> {
        self.call(Method::PATCH, &format!("/v1/tables/{table}"), Some(changes))
            .await
    }

    /// Makes the table hold these flows and no others.
    pub async fn replace(
        &self,
        table: &Name,
        flows: &BTreeMap<Name, Flow>,
    ) -> Result<Outcome, ClientError> {
        self.call(Method::PUT, &format!("/v1/tables/{table}"), Some(flows))
            .await
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Option<&impl Serialize>,
    ) -> Result<T, ClientError> {
        let attempt = async {
            let body = body
                .map(serde_json::to_vec)
                .transpose()?
                .unwrap_or_default();
            let response = self.send(method, path, body).await?;
            let (status, answer) = (response.status(), read_all(response).await?);
            Ok::<_, Cause>(match status {
                StatusCode::NO_CONTENT => Ok(serde_json::from_str("null")?),
                _ if status.is_success() => Ok(serde_json::from_slice(&answer)?),
                _ => Err(serde_json::from_slice(&answer)?),
            })
        };
        self.in_time(attempt).await?.map_err(ClientError::Refused)
    }

    async fn in_time<T>(
        &self,
        attempt: impl Future<Output = Result<T, Cause>>,
    ) -> Result<T, ClientError> {
        tokio::time::timeout(TIMEOUT, attempt)
            .await
            .unwrap_or_else(|elapsed| Err(elapsed.into()))
            .map_err(|cause| ClientError::Unreachable {
                place: self.place().into(),
                cause,
            })
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<Response<Incoming>, Cause> {
        let mut request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, "localhost")
            .header(header::CONTENT_TYPE, "application/json");
        if let Some(term) = self.term {
            request = request.header(TERM_HEADER, term);
        }
        let request = request.body(Full::new(Bytes::from(body)))?;
        self.connections.send(request).await
    }
}

async fn read_all(response: Response<Incoming>) -> Result<Bytes, Cause> {
    Ok(response.into_body().collect().await?.to_bytes())
}
