//! The demo of the participating function: from a server's RTP to the client (TS 24.380 annex B).
//!
//! ```text
//! MCPTT server --RTP--> participating --MB2-U--> BM-SC --> gateway --M1--> two clients
//!                             '--------------SIP, through a proxy-------------'
//! ```

mod proxy;
mod server;
mod verdict;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::chain::Chain;
use super::keep::Keeper;
use super::network::Network;
use super::{Io, Options, Progress, Summary, config, summary};
use crate::{JsonApi, wait_until};
use proxy::Proxy;
use server::Server;
pub use verdict::Run;

const NODE: &str = "participating";
const GROUPS: [&str; 2] = ["fire", "medics"];
/// Each has a bearer of its own, named after it.
const MODES: [(&str, &str); 2] = [("local", "here"), ("bmsc", "at the BM-SC")];
/// Far above what voice needs, so that the burst after a stall of this process is not policed.
const BIT_RATE: u32 = 2_000_000;

struct Demo<'a, 'b> {
    chain: &'a mut Chain<'b>,
    network: &'a Network,
    api: JsonApi,
    proxy: Proxy,
    duration: Duration,
}

pub(super) fn run(
    options: &Options,
    network: &Network,
    (chain, io, bmsc): (&mut Chain<'_>, Option<Io>, SocketAddr),
    mut keeper: Option<Keeper<'_>>,
    mut tell: impl FnMut(Progress<'_>),
) -> Result<Summary> {
    let mut proxy = Proxy::bind(network)?;
    let text = config::participating(network, io, bmsc, proxy.network_side);
    let sip = chain.start_node(NODE, &network.mcptt.to.host, NODE, &text)?;
    proxy.start(sip);
    let status = chain.status(NODE)?;
    tell(Progress::Step(&format!(
        "Started the participating function, with a data plane on {}",
        summary::describe_backend(&status)
    )));
    let mut demo = Demo {
        api: JsonApi(chain.state_dir(NODE).join("participating.sock")),
        duration: options.duration,
        chain,
        network,
        proxy,
    };

    let mut m1 = Vec::new();
    for (mode, _) in MODES {
        demo.create_bearer(mode)?;
        let new = (demo.chain.m1_groups()?.into_iter()).find(|group| !m1.contains(group));
        m1.push(new.context("the gateway has no new M1 group")?);
    }
    if let Some(keeper) = &mut keeper {
        keeper.listen_to_m1(network, &m1)?;
    }
    let mut heard = Vec::new();
    for ((mode, place), m1) in MODES.into_iter().zip(m1) {
        let words =
            format!("Two groups share a bearer with ROHC {place}; a second client joins late");
        tell(Progress::Step(&words));
        heard.push(demo.play(mode, m1, &mut tell)?);
    }
    let mut dropped = demo.chain.dropped()?;
    // The server sends every packet twice, as if for two listeners.
    dropped.remove("participating.duplicate");
    for (mode, _) in MODES {
        for group in GROUPS {
            (demo.api).call(&format!("DELETE /v1/groups/{mode}-{group}"), &Value::Null)?;
        }
        (demo.api).call(&format!("DELETE /v1/bearers/{mode}"), &Value::Null)?;
    }
    demo.chain.stop()?;
    let (summary, sent) = verdict::summarize(&status, heard, dropped)?;
    keeper.map_or(Ok(()), |keeper| keeper.finish(&sent, false))?;
    Ok(summary)
}

fn uri(name: &str) -> String {
    format!("sip:{name}@{}", config::REALM)
}

/// The keys are new in each run, and protect nothing but the demo.
fn key(id: &str) -> Value {
    let (key, salt) = (fastrand::u128(..), fastrand::u128(..1 << 96));
    json!({"id": id, "master_key": format!("{key:032x}"), "master_salt": format!("{salt:024x}")})
}

impl Demo<'_, '_> {
    fn create_bearer(&self, mode: &str) -> Result<()> {
        let bearer = json!({
            "service_areas": [1],
            "bit_rate": BIT_RATE,
            "rohc": {"mode": mode},
            "general_purpose": "239.1.0.1:5000",
            "subchannels": ["239.1.0.2:5004", "239.1.0.2:5006"],
            "floor_port": 5002,
        });
        (self.api.call(&format!("PUT /v1/bearers/{mode}"), &bearer)).map(drop)
    }

    fn announce(&self, bearer: &str, user: &str) -> Result<()> {
        let body = json!({"bearers": [bearer], "users": [{"id": uri(user)}]});
        self.api.call("POST /v1/announcements", &body).map(drop)
    }

    /// Waits until `probe` finds what it looks for at `path`.
    fn wait<T>(&mut self, path: &str, probe: impl Fn(&Value) -> Option<T>) -> Result<T> {
        wait_until(path, || {
            let answer = (self.chain.ensure_running()).and_then(|()| self.api.get(path));
            answer.map(|answer| probe(&answer)).transpose()
        })?
    }

    fn start_client(&mut self, name: &str, m1: SocketAddr, keys: &[String]) -> Result<()> {
        let mut arguments = vec![
            format!("--sip={}:0", self.network.m1.to.address),
            format!("--proxy={}", self.proxy.client_side),
            format!("--user={}", uri(name)),
        ];
        arguments.extend(GROUPS.map(|group| format!("--group={}", uri(group))));
        arguments.extend_from_slice(keys);
        let ready = self.chain.start_receiver(name, &[m1], &arguments)?;
        let mut words = ready.split_whitespace();
        let address = words.find_map(|word| word.strip_prefix("sip=")?.parse().ok());
        (self.proxy).register(uri(name), address.context("the client has no SIP address")?);
        Ok(())
    }

    fn play(
        &mut self,
        mode: &'static str,
        m1: SocketAddr,
        tell: &mut impl FnMut(Progress<'_>),
    ) -> Result<verdict::Heard> {
        let (mscck, musik) = (key("50000001"), key("60000001"));
        (self.api).call(&format!("PUT /v1/bearers/{mode}/mscck"), &mscck)?;
        let mut server = Server::new(self.network, (mode == MODES[0].0).into())?;
        for group in GROUPS {
            let path = format!("/v1/groups/{mode}-{group}");
            let settings = json!({"id": uri(group), "bearer": mode});
            server.add_group(&self.api.call(&format!("PUT {path}"), &settings)?)?;
            self.api.call(&format!("PUT {path}/musik"), &musik)?;
        }
        let mut keys = Vec::new();
        for (flag, key) in [("mscck", mscck), ("musik", musik)] {
            let file = self.chain.output(&format!("{mode}-{flag}.json"));
            std::fs::write(&file, key.to_string())?;
            keys.push(format!("--{flag}={}", file.display()));
        }
        let (first, late) = (format!("{mode}-client"), format!("{mode}-late-client"));
        self.start_client(&first, m1, &keys)?;
        self.start_client(&late, m1, &keys)?;
        self.announce(mode, &first)?;
        let listeners = format!("/v1/bearers/{mode}/listeners");
        self.wait(&listeners, |all| all.get(uri(&first)).map(drop))?;

        for (index, group) in GROUPS.iter().enumerate() {
            server.take_floor(index)?;
            let subchannel = self.wait(&format!("/v1/groups/{mode}-{group}"), |group| {
                group["conversation"]["subchannel"].as_str()?.parse().ok()
            })?;
            server.expect_on(index, subchannel);
        }
        let (mut has_joined, duration) = (false, self.duration);
        let sent = server.play(|elapsed, packets| {
            tell(Progress::Played { elapsed, packets });
            if !has_joined && elapsed >= duration * 2 / 5 {
                has_joined = true;
                self.announce(mode, &late)?;
            }
            self.chain.ensure_running()?;
            // On a busy machine the talk goes on until the late client has heard some.
            let has_heard = || self.chain.restored(&late).is_ok_and(|it| !it.is_empty());
            Ok(elapsed < duration || elapsed < duration + crate::PATIENCE / 4 && !has_heard())
        })?;

        // An Unmap could overtake the last of the voice, which enters by another port.
        self.chain.wait_for_packets(&first, sent.len())?;
        for group in GROUPS {
            let release = format!("DELETE /v1/groups/{mode}-{group}/conversation");
            self.api.call(&release, &Value::Null)?;
        }
        self.wait(&listeners, |all| {
            let mut users = all.as_object()?.values();
            users.all(|it| it["sessions"] == json!([])).then_some(())
        })?;
        Ok(verdict::Heard {
            mode,
            sent,
            floors_taken: server.floors_taken(),
            first: self.chain.collect(&first)?,
            late: self.chain.collect(&late)?,
        })
    }
}
