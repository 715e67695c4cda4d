//! The real `mbms` processes, and the data plane's API without `async`.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mbms_api::{Backend, Changes, Client, Counters, Flow, Name, Status};
use mbms_lab::{Process, wait_until};
use nix::unistd::Pid;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::Site;
use crate::traffic::{Shape, Stages};

/// A data plane with one worker, and otherwise the defaults.
pub(crate) struct Plane {
    pub(crate) process: Process,
    client: Client,
    runtime: Runtime,
    directory: TempDir,
}

/// Starts one of the long-running commands of the `mbms` that lies beside this program.
fn spawn(site: &Site, service: &str, directory: &Path) -> Result<Process> {
    let mut command = Command::new(std::env::current_exe()?.with_file_name("mbms"));
    command.arg(service).env_remove("MBMS_LOG");
    command.arg("--config").arg(directory.join("mbms.toml"));
    command.arg("--state-dir").arg(directory);
    site.spawn(service, command)
}

pub(crate) fn name(bearer: usize) -> Name {
    bearer.to_string().parse().expect("digits are a name")
}

/// A BM-SC's flows, with room in the policer for voice that is played much too fast.
pub(crate) fn flow(site: &Site, bearer: usize, streams: usize) -> (Name, Flow) {
    let mut flow = site.addresses.flow(bearer, streams, Stages::ALL);
    flow.max_bit_rate = Some(1_000_000_000);
    (name(bearer), flow)
}

impl Plane {
    pub(crate) fn start(site: &Site, backend: Backend) -> Result<Self> {
        Self::start_with(site, backend, "")
    }

    /// `tables` are added to the configuration file.
    pub(crate) fn start_with(site: &Site, backend: Backend, tables: &str) -> Result<Self> {
        let mut interfaces = vec![&site.input, &site.output];
        interfaces.dedup();
        let io = match backend {
            Backend::AfXdp => "xdp",
            _ => "socket",
        };
        let config = format!(
            "[dataplane]\nio = {io:?}\nio_uring = \"require\"\ncpus = [{}]\n\
             xdp.interfaces = {}\n{tables}",
            site.cpu,
            serde_json::to_string(&interfaces)?
        );
        let directory = TempDir::new()?;
        std::fs::write(directory.path().join("mbms.toml"), config)?;
        let mut process = spawn(site, "dataplane", directory.path())?;
        process.wait_for_line("ready: ")?;
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        Ok(Self {
            process,
            client: Client::new(directory.path().join(mbms_api::SOCKET_NAME)),
            runtime: runtime.enable_all().build()?,
            directory,
        })
    }

    /// Starts a process on the same configuration and state directory.
    pub(crate) fn spawn(&self, site: &Site, service: &str) -> Result<Process> {
        spawn(site, service, self.directory.path())
    }

    pub(crate) fn change(&self, delete: Vec<Name>, put: BTreeMap<Name, Flow>) -> Result<()> {
        let mut changes = Changes::default();
        (changes.delete, changes.put) = (delete, put);
        let table = "bench".parse()?;
        let outcome = self
            .runtime
            .block_on(self.client.change(&table, &changes))?;
        let refusal = outcome.refused.into_values().next();
        refusal.map_or(Ok(()), Err).context("a flow was refused")
    }

    /// Puts all bearers of `shape` in one request, as a control process would.
    pub(crate) fn carry(&self, site: &Site, shape: Shape) -> Result<()> {
        let flows = (0..shape.bearers).map(|bearer| flow(site, bearer, shape.streams_per_bearer));
        self.change(Vec::new(), flows.collect())
    }

    pub(crate) fn status(&self) -> Result<Status> {
        let status = self.runtime.block_on(self.client.status())?;
        ensure!(status.frames_leaked == 0, "frames were leaked: {status:?}");
        Ok(status)
    }

    /// The counters, once at least `received` datagrams have come and none of them waits.
    pub(crate) fn settled(&self, received: u64) -> Result<Counters> {
        let is_settled =
            |counters: &Counters| counters.received >= received && counters.waiting == 0;
        wait_until("every datagram to be accounted for", || {
            let counters = self.status().map(|status| status.counters);
            counters
                .as_ref()
                .map_or(true, is_settled)
                .then_some(counters)
        })?
    }

    /// Of all its threads.
    pub(crate) fn cpu_time(&self) -> Result<Duration> {
        let pid = Pid::from_raw(self.process.id().try_into()?);
        Ok(nix::time::clock_getcpuclockid(pid)?.now()?.into())
    }

    /// A size from `/proc/PID/status`, such as `VmRSS`, without the UMEM and in MiB.
    pub(crate) fn memory(&self, key: &str) -> Result<f64> {
        let status = self.status()?;
        // Huge pages are not part of the resident set.
        let umem_kib = if status.huge_pages {
            0
        } else {
            2 * status.frames
        };
        let text = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let line = text.lines().find(|line| line.starts_with(key));
        let kib = line.and_then(|line| line.split_whitespace().nth(1));
        let kib: f64 = kib.with_context(|| format!("no {key}"))?.parse()?;
        Ok((kib - umem_kib as f64) / 1024.0)
    }

    pub(crate) fn open_files(&self) -> Result<usize> {
        Ok(std::fs::read_dir(format!("/proc/{}/fd", self.process.id()))?.count())
    }
}
