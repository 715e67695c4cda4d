//! How commands reach a control process that has several hosts or etcd: through a Unix socket in
//! its state directory, with one request and one answer in JSON. Both ends are this binary.

mod desk;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mbms_api::Status;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use crate::config::{BmscConfig, GatewayConfig, Section};
use crate::inventory::Holdings;
pub(crate) use desk::{Desk, Order, View};

/// How long a report waits for one data plane.
pub(crate) const PATIENCE: Duration = Duration::from_secs(3);
const TIMEOUT: Duration = Duration::from_secs(40);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Request {
    Leads,
    Status,
    Holdings,
    Drain { host: String, on: bool },
}

/// A control process and its data planes.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// Whether it answers Diameter, rather than stand by.
    pub leader: bool,
    /// Its term, if it was elected.
    pub term: Option<u64>,
    /// The Restart-Counter, if it leads.
    pub restart_counter: Option<u32>,
    /// Why it cannot change anything at present.
    pub problem: Option<String>,
    /// Each host, in the order of the configuration.
    pub hosts: Vec<HostStatus>,
}

/// One data plane, or a pair.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HostStatus {
    /// Its name. The data plane of the state directory is `local`.
    pub name: String,
    /// Where its media arrives.
    pub address: Option<IpAddr>,
    /// Whether it gets no new bearers. Only the leader knows.
    pub draining: Option<bool>,
    /// The bearers placed on it. Only the leader knows.
    pub bearers: Option<usize>,
    /// One, or the two of a pair.
    pub dataplanes: Vec<PlaneStatus>,
}

/// One data plane.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlaneStatus {
    /// Where its API is.
    pub api: String,
    /// What it reports.
    pub status: Option<Status>,
    /// Why it reports nothing.
    pub error: Option<String>,
}

fn socket(state_dir: &Path, role: &str) -> PathBuf {
    state_dir.join(role).with_extension("sock")
}

/// The way to one control process. Its errors are words for the operator.
#[derive(Debug, Clone)]
pub struct Admin {
    role: &'static str,
    socket: PathBuf,
}

impl Admin {
    /// The control processes of a state directory that have several hosts or etcd.
    pub fn all(state_dir: &Path) -> Vec<Self> {
        let roles = [BmscConfig::NAME, GatewayConfig::NAME].into_iter();
        roles
            .filter_map(|role| Self::find(state_dir, role))
            .collect()
    }

    pub(crate) fn find(state_dir: &Path, role: &'static str) -> Option<Self> {
        let socket = socket(state_dir, role);
        socket.exists().then_some(Self { role, socket })
    }

    /// `control` or `gateway`.
    pub fn role(&self) -> &'static str {
        self.role
    }

    /// Whether it answers Diameter, rather than stand by. This is quick.
    pub async fn leads(&self) -> Result<bool, String> {
        self.ask(&Request::Leads).await
    }

    /// Asks the process, which asks its data planes.
    pub async fn status(&self) -> Result<ClusterStatus, String> {
        self.ask(&Request::Status).await
    }

    /// Stops or resumes placing bearers on a host, and gives the number that it has. `None` if
    /// the process has no such host.
    pub async fn drain(&self, host: &str, on: bool) -> Result<Option<usize>, String> {
        let host = host.into();
        self.ask(&Request::Drain { host, on }).await
    }

    pub(crate) async fn holdings(&self) -> Result<Holdings, String> {
        self.ask(&Request::Holdings).await
    }

    async fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T, String> {
        let exchange = async {
            let mut stream = UnixStream::connect(&self.socket).await?;
            stream.write_all(&serde_json::to_vec(request)?).await?;
            stream.shutdown().await?;
            let mut answer = Vec::new();
            stream.read_to_end(&mut answer).await?;
            std::io::Result::Ok(serde_json::from_slice(&answer)?)
        };
        let answer = tokio::time::timeout(TIMEOUT, exchange).await;
        (answer.unwrap_or_else(|elapsed| Err(elapsed.into()))).map_err(|error| {
            format!(
                "no answer from `mbms {}` at {}: {error}",
                self.role,
                self.socket.display()
            )
        })?
    }
}
