//! Blocking calls to an etcd cluster, through one member at a time.
//!
//! The client's own balancer keeps sending to a member that has gone silent. So each connection
//! is to one member, and any failure moves on to the next.

use std::error::Error;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use etcd_client::{Client, ConnectOptions};
use tokio::runtime::Runtime;
use tokio::time::timeout;

use crate::store::StoreError;

/// Includes the check of a password, which etcd makes slow on purpose.
const CONNECT_TIME: Duration = Duration::from_secs(2);

/// The way to a cluster. Its clones learn from each other which member answers.
#[derive(Debug, Clone, Default)]
pub(super) struct Directory(Arc<Mutex<Entries>>);

#[derive(Debug, Default)]
struct Entries {
    endpoints: Vec<String>,
    options: ConnectOptions,
    /// Counts the moves to another member.
    turn: usize,
}

impl Directory {
    pub(super) fn set(&self, endpoints: &[String], options: ConnectOptions) {
        let mut entries = self.entries();
        // A member that is cut off from the rest then says so at once.
        entries.options = options
            .with_require_leader(true)
            .with_auto_token_refresh(true);
        entries.endpoints = endpoints.into();
        // The same member again, but on a new connection.
        entries.turn += endpoints.len();
    }

    pub(super) fn len(&self) -> usize {
        self.entries().endpoints.len()
    }

    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A call failed.
pub(super) struct Miss {
    endpoint: String,
    /// `None` if no answer came in time.
    error: Option<etcd_client::Error>,
}

impl Miss {
    /// Whether etcd has dealt with the request, and so will not carry it out later.
    pub(super) fn is_final(&self) -> bool {
        /// INVALID_ARGUMENT, PERMISSION_DENIED, RESOURCE_EXHAUSTED and UNAUTHENTICATED of gRPC.
        const REFUSALS: [i32; 4] = [3, 7, 8, 16];
        matches!(&self.error, Some(etcd_client::Error::GRpcStatus(status)) if REFUSALS.contains(&status.code().into()))
    }
}

impl From<Miss> for StoreError {
    fn from(miss: Miss) -> Self {
        let problem = match &miss.error {
            None => "no answer came in time".into(),
            Some(etcd_client::Error::GRpcStatus(status)) => {
                let root = std::iter::successors(status.source(), |cause| (*cause).source()).last();
                root.map_or_else(|| status.message().into(), ToString::to_string)
            }
            Some(other) => other.to_string(),
        };
        let place = format!("etcd at {}", miss.endpoint);
        match miss.is_final() {
            true => Self::Failed { place, problem },
            false => Self::Unavailable(format!("{place}: {problem}")),
        }
    }
}

pub(super) struct Members {
    pub(super) directory: Directory,
    /// With the turn that it was made in.
    client: Option<(usize, Client)>,
    runtime: Option<Runtime>,
}

impl Members {
    pub(super) fn new(directory: Directory) -> Self {
        Self {
            directory,
            client: None,
            runtime: None,
        }
    }

    /// One attempt, on one member.
    pub(super) fn call<T>(
        &mut self,
        patience: Duration,
        request: impl AsyncFnOnce(Client) -> Result<T, etcd_client::Error>,
    ) -> Result<T, Miss> {
        let (turn, endpoint, options) = {
            let entries = self.directory.entries();
            let endpoint = &entries.endpoints[entries.turn % entries.endpoints.len()];
            (entries.turn, endpoint.clone(), entries.options.clone())
        };
        let kept = self.client.take().filter(|(made, _)| *made == turn);
        let attempt = async {
            let client = match kept {
                Some((_, client)) => client,
                None => timeout(CONNECT_TIME, Client::connect([&endpoint], Some(options)))
                    .await
                    .map_err(|_| None)??,
            };
            let answer = timeout(patience, request(client.clone())).await;
            Ok((answer.map_err(|_| None)??, client))
        };
        let runtime = self.runtime().map_err(|error| Some(error.into()));
        match runtime.and_then(|runtime| runtime.block_on(attempt)) {
            Ok((answer, client)) => {
                self.client = Some((turn, client));
                Ok(answer)
            }
            Err(error) => {
                let mut entries = self.directory.entries();
                entries.turn = entries.turn.max(turn + 1);
                Err(Miss { endpoint, error })
            }
        }
    }

    /// Tries each member once, for a request that may be repeated.
    pub(super) fn call_any<T>(
        &mut self,
        patience: Duration,
        request: impl AsyncFn(Client) -> Result<T, etcd_client::Error>,
    ) -> Result<T, Miss> {
        let mut outcome = self.call(patience, &request);
        for _ in 1..self.directory.len() {
            outcome = outcome.or_else(|_| self.call(patience, &request));
        }
        outcome
    }

    fn runtime(&mut self) -> std::io::Result<&Runtime> {
        let runtime = match self.runtime.take() {
            Some(runtime) => runtime,
            None => tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?,
        };
        Ok(self.runtime.insert(runtime))
    }
}

impl Drop for Members {
    /// A runtime that is simply dropped would block, which a task may not.
    fn drop(&mut self) {
        self.runtime
            .take()
            .into_iter()
            .for_each(Runtime::shutdown_background);
    }
}
