//! Durable activations a second, and the time that a restart takes.

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use mbms_diameter::mb2c::{BearerRequest, Client, ClientOptions, RohcRequest};
use mbms_diameter::{FilterRule, Qos, ServiceArea};
use mbms_lab::Process;
use tokio::task::JoinSet;

use super::{mbms_and_scratch, repeat};
use crate::report::{Bound, Medium, Row, Unit};

const BEARERS: usize = 10_000;
const SAMPLE: usize = 2000;
const IN_FLIGHT: usize = 256;
const BASELINE_ROUNDS: usize = 200;

/// The long sequence keeps the closing PDUs of idle bearers from taking the cores.
const CONFIG: &str = r#"
[dataplane]
io = "socket"
[control.diameter]
host = "bmsc.example.org"
realm = "example.org"
listen = ["127.0.0.1:0"]
[control.mb2u]
address = "127.0.38.68"
[[control.server]]
host = "as.example.org"
addresses = ["127.0.0.1"]
[control.static_gateway]
address = "127.0.38.69"
[control.sync]
sequence = "10240ms"
msp = "10240ms"
period = "593920ms"
"#;

pub(crate) fn activations(quick: bool) -> anyhow::Result<Vec<Row>> {
    let (mbms, scratch) = mbms_and_scratch()?;
    let rounds = if quick { 1 } else { 7 };
    let [fsyncs, single, pipelined, full, restart] = repeat(rounds, || round(&mbms, &scratch))?;
    let rate = |name, what| Row::new(name, what, Medium::Wire, Unit::PerSecond);
    let what = "Restart with 10,000 bearers, to the next activation";
    Ok(vec![
        rate("activations_single", "Durable activations, one at a time")
            .beside("write and fsync", "activations_single_vs_fsync")
            .compared(&single, &fsyncs),
        rate("activations", "Durable activations, pipelined")
            .beside("write and fsync", "activations_vs_fsync")
            .require(Bound::AtLeast(1000.0))
            .compared(&pipelined, &fsyncs),
        rate("activations_10k", "The same with 10,000 bearers in place")
            .beside("with none", "activations_10k_vs_none")
            .require(Bound::AtLeast(1000.0))
            .require(Bound::RatioAtLeast(1.0))
            .compared(&full, &pipelined),
        Row::new("control_restart", what, Medium::Wire, Unit::Nanoseconds)
            .require(Bound::AtMost(2e9))
            .measured(&restart),
    ])
}

/// New processes on loopback. Gives the rates in the order measured, and the restart's nanoseconds.
fn round(mbms: &Path, scratch: &Path) -> anyhow::Result<[f64; 5]> {
    let folder = tempfile::tempdir_in(scratch)?;
    let config = folder.path().join("mbms.toml");
    std::fs::write(&config, CONFIG)?;
    let start = |role: &str| -> anyhow::Result<(Process, String)> {
        let mut command = Command::new(mbms);
        command
            .args([role, "--config"])
            .arg(&config)
            .arg("--state-dir")
            .arg(folder.path());
        command.env_remove("MBMS_LOG");
        let mut process = Process::spawn(role, command)?;
        let ready = process.wait_for_line("ready")?;
        Ok((process, ready))
    };
    let fsyncs = fsyncs_per_second(&folder.path().join("baseline"))?;
    let _dataplane = start("dataplane")?;
    let (mut control, ready) = start("control")?;
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(async {
            let client = connect(&ready).await?;
            activate(&client, 1, 1).await?;
            let one_at_a_time = activate(&client, BASELINE_ROUNDS, 1).await?;
            let pipelined = activate(&client, SAMPLE, IN_FLIGHT).await?;
            activate(&client, BEARERS - SAMPLE - BASELINE_ROUNDS - 1, IN_FLIGHT).await?;

            control.kill()?;
            let killed = Instant::now();
            let (_control, ready) = start("control")?;
            let client = connect(&ready).await?;
            activate(&client, 1, 1).await?;
            let restart = killed.elapsed().as_nanos() as f64;

            let pipelined_when_full = activate(&client, SAMPLE, IN_FLIGHT).await?;
            let flows = mbms_api::Client::new(folder.path().join(mbms_api::SOCKET_NAME))
                .status()
                .await?
                .flows;
            ensure!(
                flows == BEARERS + 1 + SAMPLE,
                "the data plane holds {flows} flows"
            );
            Ok([
                fsyncs,
                one_at_a_time,
                pipelined,
                pipelined_when_full,
                restart,
            ])
        })
}

/// The baseline: appending 4 KiB to a file beside the database.
fn fsyncs_per_second(path: &Path) -> anyhow::Result<f64> {
    let mut file = std::fs::File::create(path)?;
    let start = Instant::now();
    for _ in 0..BASELINE_ROUNDS {
        file.write_all(&[1; 4096])?;
        file.sync_all()?;
    }
    Ok(BASELINE_ROUNDS as f64 / start.elapsed().as_secs_f64())
}

async fn connect(ready_line: &str) -> anyhow::Result<Arc<Client>> {
    let (_, address) = ready_line
        .rsplit_once("listen=")
        .context("no address in the ready line")?;
    let mut options = ClientOptions::new(address.parse()?, "as.example.org", "example.org");
    options.timeout = Duration::from_secs(60);
    Ok(Arc::new(Client::connect(options).await?))
}

/// Activates bearers with ROHC, one in each GAR, and gives how many a second.
async fn activate(client: &Arc<Client>, count: usize, in_flight: usize) -> anyhow::Result<f64> {
    let area = ServiceArea::new(vec![1]).context("no service area")?;
    let mut request = BearerRequest::start(Qos::new(65, 64_000), area);
    request.rohc.push(RohcRequest::new(
        1,
        [FilterRule::udp_to("239.1.1.1:5000".parse()?)],
    ));
    let (start, mut pending) = (Instant::now(), JoinSet::new());
    for _ in 0..count {
        if pending.len() == in_flight {
            pending
                .join_next()
                .await
                .context("no request is in flight")???;
        }
        let (client, request) = (client.clone(), request.clone());
        pending.spawn(async move { client.activate(request).await });
    }
    while let Some(answer) = pending.join_next().await {
        answer??;
    }
    Ok(count as f64 / start.elapsed().as_secs_f64())
}
