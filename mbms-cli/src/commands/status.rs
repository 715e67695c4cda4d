//! `mbms status`

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use mbms_api::Status;
use mbms_control::admin::{Admin, ClusterStatus};
use mbms_ops::metrics::{self, Process};
use serde::Serialize;

use super::{cluster, terminal};
use crate::process::{self, StateDir};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    state: StateDir,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    /// A control process with several hosts needs no data plane beside it.
    #[serde(flatten)]
    local: Option<Status>,
    /// By role.
    #[serde(flatten)]
    clusters: BTreeMap<&'static str, ClusterStatus>,
    /// The control processes on this host.
    processes: Vec<Signalling>,
}

#[derive(Serialize)]
struct Signalling {
    process: Process,
    not_ready: Option<String>,
    /// Whether each is connected.
    peers: BTreeMap<String, bool>,
}

/// One that hangs must not hide the rest.
fn processes(state_dir: &Path) -> Vec<Signalling> {
    const PATIENCE: Duration = Duration::from_secs(2);
    let roles = [Process::Control, Process::Gateway, Process::Participating];
    let reports = roles.into_iter().flat_map(|process| {
        let warn = |error: &_| terminal::remark(format_args!("warning: {error:#}"));
        (metrics::gather(state_dir, &[process], PATIENCE).inspect_err(warn)).unwrap_or_default()
    });
    let describe = |report: metrics::Report| Signalling {
        process: report.process,
        peers: (report.peers().map(|(host, is_up)| (host.into(), is_up))).collect(),
        not_ready: report.not_ready,
    };
    reports.map(describe).collect()
}

impl Signalling {
    fn in_words(&self) -> String {
        let state =
            (self.not_ready.as_ref()).map_or("ready".into(), |why| format!("not ready: {why}"));
        let peers = self.peers.iter().map(|(host, &is_up)| {
            format!(
                "{:<15} {host}, {}connected\n",
                "  peer",
                if is_up { "" } else { "not " }
            )
        });
        format!(
            "{:<15} {state}\n{}",
            self.process.name(),
            String::from_iter(peers)
        )
    }
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let report = process::block_on(async {
        let (mut clusters, mut failure) = (BTreeMap::new(), None);
        for process in Admin::all(&args.state.path()) {
            match process.status().await {
                Ok(cluster) => drop(clusters.insert(process.role(), cluster)),
                Err(error) => failure = Some(error),
            }
        }
        failure
            .iter()
            .for_each(|error| terminal::remark(format_args!("warning: {error}")));
        let local = match args.state.dataplane().status().await {
            Err(error) if clusters.is_empty() => return Err(error.into()),
            answer => answer.ok(),
        };
        let processes = processes(&args.state.path());
        Ok(Report {
            local,
            clusters,
            processes,
        })
    })?;
    terminal::print(&report, args.json, |report| {
        let clusters = (report.clusters.iter()).map(|(role, all)| cluster::in_words(role, all));
        let processes = report.processes.iter().map(Signalling::in_words);
        let local = processes.chain(report.local.iter().map(in_words));
        let parts: Vec<_> = clusters.chain(local).collect();
        parts.join("\n")
    })
}

fn in_words(status: &Status) -> String {
    let counters = &status.counters;
    let mut rows = vec![("back end".to_owned(), status.io.to_string())];
    rows.extend(
        status
            .interfaces
            .iter()
            .map(|interface| (interface.name.clone(), interface.to_string())),
    );
    rows.extend(status.workers.iter().enumerate().map(|(index, worker)| {
        let batch = worker.received as f64 / worker.batches.max(1) as f64;
        let words = format!(
            "CPU {}, flows {}, packets {}, mean batch {batch:.1}",
            worker.cpu, worker.flows, worker.received
        );
        (format!("worker {index}"), words)
    }));
    let pages = if status.huge_pages {
        "huge"
    } else {
        "ordinary"
    };
    let dropped = terminal::counts(
        counters
            .dropped
            .iter()
            .map(|(reason, &count)| (reason.as_str(), count)),
    );
    let totals = [
        (
            "frames",
            format!(
                "{} in {pages} pages, {} leaked",
                status.frames, status.frames_leaked
            ),
        ),
        (
            "sending",
            if status.standing_by {
                "no, standing by"
            } else {
                "yes"
            }
            .into(),
        ),
        ("flows", status.flows.to_string()),
        ("received", counters.received.to_string()),
        ("sent", counters.sent.to_string()),
        ("waiting", counters.waiting.to_string()),
        ("dropped", dropped.unwrap_or_else(|| "0".into())),
        (
            "closing PDUs",
            format!(
                "{} sent, {} lost",
                counters.closing_sent, counters.closing_lost
            ),
        ),
        ("clock steps", status.clock_steps.to_string()),
    ];
    rows.extend(totals.map(|(name, words)| (name.to_owned(), words)));
    rows.iter()
        .map(|(name, words)| format!("{name:<15} {words}\n"))
        .collect()
}
