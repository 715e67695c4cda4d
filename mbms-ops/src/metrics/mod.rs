//! Metrics, health and readiness.
//!
//! Each process makes one kind of [`Report`], on a thread of its own. Prometheus gets it as text
//! over HTTP, and the commands get it as JSON from a socket in the state directory.

mod catalogue;
mod config;
mod control;
mod dataplane;
mod endpoint;
mod participating;
mod text;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use serde::{Deserialize, Serialize};

pub use catalogue::{ALL, Kind, Metric};
pub use config::Config;
pub use control::Control;
pub use dataplane::Dataplane;
pub use endpoint::Endpoint;
pub use text::render;

/// How long a report may take.
pub const PATIENCE: Duration = Duration::from_secs(15);

/// A long-running command.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs, reason = "each is the command of that name")]
pub enum Process {
    Dataplane,
    Control,
    Gateway,
    Participating,
}

impl Process {
    /// All of them.
    pub const ALL: [Self; 4] = [
        Self::Dataplane,
        Self::Control,
        Self::Gateway,
        Self::Participating,
    ];

    /// The command's name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Dataplane => "dataplane",
            Self::Control => "control",
            Self::Gateway => "gateway",
            Self::Participating => "participating",
        }
    }

    fn socket(self, state_dir: &Path) -> PathBuf {
        state_dir.join(format!("{}.metrics", self.name()))
    }
}

/// What a process says of itself.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Report {
    /// Which one it is.
    pub process: Process,
    /// Why it cannot do its job at the moment, if that is so.
    pub not_ready: Option<String>,
    /// Its metrics.
    pub samples: Vec<Sample>,
}

impl Report {
    /// Each Diameter peer, and whether it is connected.
    pub fn peers(&self) -> impl Iterator<Item = (&str, bool)> {
        let samples = (self.samples.iter()).filter(|it| it.name == catalogue::PEER_CONNECTED.name);
        samples.filter_map(|it| Some((it.labels.get("peer")?.as_str(), it.value > 0.0)))
    }
}

/// One value of one metric.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sample {
    /// The metric.
    pub name: String,
    /// Which of its series.
    pub labels: BTreeMap<String, String>,
    /// The value.
    pub value: f64,
}

/// Where a process's figures come from.
pub trait Source: Send + Sync + 'static {
    /// Fails, with the reason, unless the process can do its job. It is cheap.
    fn readiness(&self) -> impl Future<Output = Result<(), String>> + Send;
    /// Its present figures. Those that cannot be had are left out.
    fn samples(&self) -> impl Future<Output = Vec<Sample>> + Send;
}

/// The reports of those `processes` that run on `state_dir`.
pub fn gather(
    state_dir: &Path,
    processes: &[Process],
    patience: Duration,
) -> anyhow::Result<Vec<Report>> {
    let read = |process: &Process| {
        let socket = process.socket(state_dir);
        let report = read_report(&socket, patience);
        (report.with_context(|| format!("cannot read {}", socket.display()))).transpose()
    };
    processes.iter().filter_map(read).collect()
}

fn read_report(socket: &Path, patience: Duration) -> io::Result<Option<Report>> {
    let is_absent = |kind| matches!(kind, ErrorKind::NotFound | ErrorKind::ConnectionRefused);
    let stream = match UnixStream::connect(socket) {
        Err(error) if is_absent(error.kind()) => return Ok(None),
        other => other?,
    };
    stream.set_read_timeout(Some(patience))?;
    match io::read_to_string(stream) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Err(ErrorKind::TimedOut.into()),
        text => Ok(serde_json::from_str(&text?)?),
    }
}
