//! The gap in the media when the data plane is killed and started again.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use mbms_api::Backend;
use mbms_diameter::mb2c::{BearerRequest, Client, ClientOptions};
use mbms_diameter::{Qos, ServiceArea};
use nix::sys::signal::Signal;
use tokio::task::JoinSet;

use crate::net::generator::Generator;
use crate::net::plane::Plane;
use crate::net::sink::{Keep, Sink};
use crate::net::{self, Lab};
use crate::report::{Bound, Medium, Row, Unit};
use crate::traffic::{Framer, Shape, port};

const BEARERS: usize = 1000;
const CONTROL: &str = r#"
[control.diameter]
host = "bmsc.example.org"
realm = "example.org"
listen = ["127.0.0.1:3868"]
[control.mb2u]
address = "192.0.2.2"
ports = "10000-10999"
[[control.server]]
host = "as.example.org"
addresses = ["127.0.0.1", "192.0.2.1"]
[control.static_gateway]
address = "198.51.100.2"
"#;

pub(crate) fn rows(quick: bool) -> Result<Vec<Row>> {
    let what = "From kill -9 to media on 1,000 bearers";
    let row = Row::new("restart", what, Medium::Wire, Unit::Nanoseconds);
    net::if_possible([row.require(Bound::AtMost(1e9))], |[row]| {
        let gaps = measure(if quick { 3 } else { 15 })?;
        let worst = gaps.iter().copied().fold(0.0, f64::max) / 1e6;
        let note = format!("started again at once, on AF_XDP; at worst {worst:.0} ms");
        Ok([row.measured(&gaps).note(note)])
    })
}

fn measure(rounds: usize) -> Result<Vec<f64>> {
    let lab = Lab::new()?;
    let mut plane = Plane::start_with(&lab.site, Backend::AfXdp, CONTROL)?;
    let mut control = plane.spawn(&lab.site, "control")?;
    control.wait_for_line("programmed the data plane")?;
    control.wait_for_line("ready")?;
    lab.site.run(activate).context("cannot activate bearers")?;

    let (mut generator, mut gaps) = (Generator::open(&lab.server)?, Vec::new());
    let mut sink = Sink::open(&lab.gateway, Keep::VoiceOnly, 16 * BEARERS)?;
    let mut framer = Framer::new(&lab.site.addresses, BEARERS, lab.input_mac);
    let stream = Shape::new(1, 1).streams()[0];
    let packet = (0..).find_map(|tick| stream.packet_at(tick));
    let packet = packet.context("no voice")?;
    for round in 0..rounds {
        // So that the kills fall on different moments of the control process's polling.
        std::thread::sleep(Duration::from_millis(37 * (round as u64 % 7)));
        let killed_at = SystemTime::UNIX_EPOCH.elapsed()?;
        plane.process.signal(Signal::SIGKILL)?;
        let successor = plane.spawn(&lab.site, "dataplane")?;
        std::mem::replace(&mut plane.process, successor).wait()?;
        sink.read(|_, _| ());

        let (start, mut silent) = (Instant::now(), Vec::from_iter(0..BEARERS));
        let mut last_heard_at = killed_at;
        while !silent.is_empty() {
            ensure!(start.elapsed() < mbms_lab::PATIENCE, "media is not back");
            plane.process.ensure_running()?;
            // Until one is heard, a single packet asks for all.
            let asked = if silent.len() == BEARERS { 1 } else { BEARERS };
            for &bearer in silent.iter().take(asked) {
                generator.send([framer.frame(bearer, packet)]);
            }
            std::thread::sleep(Duration::from_millis(2));
            sink.read(|frame, time| {
                let to = u16::from_be_bytes([frame[36], frame[37]]);
                let place = silent.binary_search_by_key(&to, |&bearer| port(bearer));
                if let Some(place) = place.ok().filter(|_| frame.ends_with(packet)) {
                    silent.remove(place);
                    last_heard_at = time;
                }
            });
        }
        gaps.push((last_heard_at - killed_at).as_nanos() as f64);
    }
    Ok(gaps)
}

fn activate() -> Result<()> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build()?.block_on(async {
        let options =
            ClientOptions::new("127.0.0.1:3868".parse()?, "as.example.org", "example.org");
        let client = Arc::new(Client::connect(options).await?);
        let area = ServiceArea::new(vec![1]).context("no service area")?;
        let request = BearerRequest::start(Qos::new(65, 1_000_000), area);
        for _ in 0..BEARERS / 100 {
            let mut answers = JoinSet::new();
            for _ in 0..100 {
                let (client, request) = (Arc::clone(&client), request.clone());
                answers.spawn(async move { client.activate(request).await.map(drop) });
            }
            answers
                .join_all()
                .await
                .into_iter()
                .collect::<Result<(), _>>()?;
        }
        Ok(())
    })
}
