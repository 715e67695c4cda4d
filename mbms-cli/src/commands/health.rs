//! `mbms health`

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use mbms_control::admin::Admin;

use crate::process::{self, StateDir};

const POLL_INTERVAL: Duration = Duration::from_millis(25);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Check instead that this control process leads
    #[arg(long, value_name = "ROLE", value_parser = ["control", "gateway"])]
    leader: Option<String>,
    /// Go on checking for this long, and fail as soon as a check does
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = humantime::parse_duration)]
    watch: Duration,
    /// How long the process may take to answer
    #[arg(long, value_name = "DURATION", default_value = "500ms", value_parser = humantime::parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    state: StateDir,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (client, start) = (args.state.dataplane(), Instant::now());
    process::block_on(async {
        loop {
            let verdict = tokio::time::timeout(args.timeout, check(&args, &client)).await;
            verdict.ok().context("no answer came in time")??;
            if start.elapsed() >= args.watch {
                return Ok(());
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    })
}

async fn check(args: &Args, client: &mbms_api::Client) -> anyhow::Result<()> {
    let Some(role) = &args.leader else {
        let programmed = client.instance().await?.programmed;
        ensure!(
            programmed,
            "no control process has given the data plane its flows"
        );
        return Ok(());
    };
    let mut processes = Admin::all(&args.state.path()).into_iter();
    let process = processes.find(|process| process.role() == role);
    let process = process.with_context(|| format!("no `mbms {role}` with etcd has run here"))?;
    ensure!(
        process.leads().await.map_err(anyhow::Error::msg)?,
        "`mbms {role}` stands by"
    );
    Ok(())
}
