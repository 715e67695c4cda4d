//! `mbms health`

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use crate::process::{self, StateDir};

const POLL_INTERVAL: Duration = Duration::from_millis(25);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Go on checking for this long, and fail as soon as the data plane does
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = humantime::parse_duration)]
    watch: Duration,
    /// How long the data plane may take to answer
    #[arg(long, value_name = "DURATION", default_value = "500ms", value_parser = humantime::parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    state: StateDir,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (client, start) = (args.state.dataplane(), Instant::now());
    process::block_on(async {
        loop {
            let answer = tokio::time::timeout(args.timeout, client.instance()).await;
            let instance = answer
                .ok()
                .context("the data plane did not answer in time")??;
            ensure!(
                instance.programmed,
                "no control process has given the data plane its flows"
            );
            if start.elapsed() >= args.watch {
                return Ok(());
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    })
}
