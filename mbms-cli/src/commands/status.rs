//! `mbms status`

use std::collections::BTreeMap;

use mbms_api::Status;
use mbms_control::admin::{Admin, ClusterStatus};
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
        Ok(Report { local, clusters })
    })?;
    terminal::print(&report, args.json, |report| {
        let clusters = (report.clusters.iter()).map(|(role, all)| cluster::in_words(role, all));
        let parts: Vec<_> = clusters.chain(report.local.iter().map(in_words)).collect();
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
