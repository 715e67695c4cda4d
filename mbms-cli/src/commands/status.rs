//! `mbms status`

use mbms_api::{Client, Status};

use super::terminal;
use crate::process::{self, StateDir};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    state: StateDir,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let client = Client::new(args.state.path().join(mbms_api::SOCKET_NAME));
    let status = process::block_on(async { Ok(client.status().await?) })?;
    terminal::print(&status, args.json, in_words)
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
