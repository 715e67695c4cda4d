//! `mbms trace` and `mbms capture`.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use mbms_api::{Client, MAX_TAP_SECONDS, TapRecord, TapRequest};
use mbms_ops::tap::{Capture, explain, find_flow};

use super::terminal::{self, remark};
use crate::process::{self, StateDir};

#[derive(clap::Args)]
struct Common {
    #[command(flatten)]
    state: StateDir,
    /// End after this many seconds, 3600 at most
    #[arg(long, value_name = "N", default_value_t = 60)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_TAP_SECONDS)))]
    seconds: u32,
    /// Only the packets that are dropped
    #[arg(long)]
    drops: bool,
}

#[derive(clap::Args)]
pub(crate) struct TraceArgs {
    /// A bearer's TMGI, its input port, or its name in `mbms top` [default: all]
    bearer: Option<String>,
    /// End after this many packets
    #[arg(short = 'n', long, value_name = "N", default_value_t = 10)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    packets: u64,
    #[command(flatten)]
    common: Common,
    /// Print a JSON object on a line for each packet, with its payloads
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(crate) struct CaptureArgs {
    /// A bearer's TMGI, its input port, or its name in `mbms top` [default: the only one]
    bearer: Option<String>,
    /// The file to write [default: standard output]
    #[arg(short = 'w', long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// End after this many packets, each of which makes up to two frames
    #[arg(short = 'n', long, value_name = "N", default_value_t = 10_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    packets: u64,
    #[command(flatten)]
    common: Common,
    /// Write the inner IP and ROHC packets without their tunnels, so that Wireshark decodes them
    #[arg(long)]
    unwrap: bool,
}

impl Common {
    fn request(&self, packets: u64) -> TapRequest {
        let mut request = TapRequest::default();
        (request.packets, request.seconds, request.drops_only) =
            (packets, self.seconds, self.drops);
        request
    }
}

pub(crate) fn trace(args: TraceArgs) -> anyhow::Result<()> {
    let (client, mut request) = (
        args.common.state.dataplane(),
        args.common.request(args.packets),
    );
    process::block_on(async {
        if args.bearer.is_some() {
            request.flow = Some(find_flow(&client, args.bearer.as_deref()).await?.0);
        }
        let before = client.status().await?.counters.dropped;
        let mut seen = BTreeSet::new();
        follow(&client, &request, |record| {
            seen.extend(record.dropped.clone());
            let text = if args.json {
                serde_json::to_string(record)?
            } else {
                explain(record)
            };
            writeln!(io::stdout(), "{text}")
        })
        .await?;
        // The drops of XDP and the kernel reach no worker, so only the counters tell of them.
        let after = client.status().await?.counters.dropped;
        let unseen = after.iter().filter(|(reason, _)| !seen.contains(*reason));
        let rises = unseen.map(|(reason, count)| {
            (
                reason.as_str(),
                count.saturating_sub(before.get(reason).copied().unwrap_or(0)),
            )
        });
        if let Some(counts) = terminal::counts(rises) {
            remark(format_args!(
                "Meanwhile the data plane also dropped: {counts}"
            ));
        }
        Ok(())
    })
}

pub(crate) fn capture(args: CaptureArgs) -> anyhow::Result<()> {
    let file = args.write.filter(|path| path != Path::new("-"));
    if file.is_none() && io::stdout().is_terminal() {
        terminal::refuse_usage("give --write FILE, or pipe the capture to `wireshark -k -i -`");
    }
    let (client, mut request) = (
        args.common.state.dataplane(),
        args.common.request(args.packets),
    );
    process::block_on(async {
        let (name, flow) = find_flow(&client, args.bearer.as_deref()).await?;
        (request.flow, request.closings) = (Some(name), !args.unwrap);
        let output: Box<dyn Write> = match &file {
            Some(path) => Box::new(
                create_private(path).with_context(|| format!("cannot write {}", path.display()))?,
            ),
            None => Box::new(io::stdout()),
        };
        let mut capture =
            Capture::new(output, flow, args.unwrap).context("cannot write the capture")?;
        follow(&client, &request, |record| capture.write(record)).await
    })
}

/// It will hold somebody's voice.
fn create_private(path: &Path) -> io::Result<File> {
    File::options()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(path)
}

/// Passes on a tap's records until it reaches a bound, the reader leaves, or Ctrl-C.
async fn follow(
    client: &Client,
    request: &TapRequest,
    mut take: impl FnMut(&TapRecord) -> io::Result<()>,
) -> anyhow::Result<()> {
    let mut stop = std::pin::pin!(process::termination()?);
    let mut tap = client.tap(request).await?;
    let what = if request.drops_only {
        "drops"
    } else {
        "packets"
    };
    remark(format_args!(
        "Waiting for {what}, up to {} or for {} s",
        request.packets, request.seconds
    ));
    let (mut taken, mut missed) = (0, 0);
    loop {
        let record = tokio::select! {
            biased;
            () = &mut stop => None,
            record = tap.next() => record?,
        };
        let Some(record) = record else { break };
        match take(&record) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
            other => other.context("cannot write")?,
        }
        (taken, missed) = (taken + 1, record.missed);
    }
    match missed {
        0 => remark(format_args!("Saw {taken}")),
        _ => remark(format_args!(
            "Saw {taken}, and missed {missed} that came too fast"
        )),
    }
    Ok(())
}
