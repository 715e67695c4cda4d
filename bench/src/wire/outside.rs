//! Trials on real interfaces, with a generator that is not ours.

use std::fs::File;
use std::net::{Ipv4Addr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mbms_pcap::{Resolution, Writer};
use mbms_wire::ethernet::Mac;
use tempfile::TempDir;

use super::SHAPE;
use super::forwarder::{Forwarder, Subject};
use super::search::Trial;
use super::veth::SCRIPT_TICKS;
use crate::net::generator::Script;
use crate::net::{self, Site};
use crate::traffic::{Addresses, port};

const SAMPLE: Duration = Duration::from_millis(20);

/// To run the `wire` rows on this host's own interfaces.
#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Wire rows on real interfaces")]
#[group(requires_all = ["input", "output", "address", "sender", "gateway", "generator"])]
pub(crate) struct Outside {
    /// Where the generator's frames arrive. XDP is attached to it
    #[arg(long, value_name = "INTERFACE", required = false)]
    input: String,
    /// Where they leave; it may be the same. XDP is attached to it
    #[arg(long, value_name = "INTERFACE", required = false)]
    output: String,
    /// This host's address on the input. UDP ports 10000 to 10999 of it are taken
    #[arg(long, value_name = "IPV4", required = false)]
    address: Ipv4Addr,
    /// The source address of the generator's frames
    #[arg(long, value_name = "IPV4", required = false)]
    sender: Ipv4Addr,
    /// A neighbour on the output that gets all the traffic, and must drop it silently
    #[arg(long, value_name = "IPV4", required = false)]
    gateway: Ipv4Addr,
    /// A shell command that loops over the capture $MBMS_CAPTURE, sends $MBMS_PACKETS of its frames
    /// at $MBMS_RATE a second, and ends
    #[arg(long, value_name = "COMMAND", required = false)]
    generator: String,
}

impl Outside {
    pub(super) fn site(&self) -> Site {
        Site {
            namespace: None,
            input: self.input.clone(),
            output: self.output.clone(),
            addresses: Addresses {
                server: self.sender,
                mb2u: self.address,
                gateway: self.gateway,
            },
            cpu: net::cpus()[1],
        }
    }

    /// Has the kernel resolve the gateway, and reads its table.
    pub(super) fn gateway_mac(&self) -> Result<Mac> {
        UdpSocket::bind("0.0.0.0:0")?.send_to(&[], (self.gateway, port(0)))?;
        let (gateway, start) = (self.gateway.to_string(), Instant::now());
        let mac_in = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
            [ip, _, flags, mac, _, on] if ip == gateway && on == self.output && flags != "0x0" => {
                let octets = mac.split(':').map(|hex| u8::from_str_radix(hex, 16).ok());
                octets.collect::<Option<Vec<_>>>()?.try_into().ok()
            }
            _ => None,
        };
        loop {
            let table = std::fs::read_to_string("/proc/thread-self/net/arp")?;
            if let Some(mac) = table.lines().find_map(mac_in) {
                return Ok(mac);
            }
            let has_time = start.elapsed() < Duration::from_secs(3);
            ensure!(has_time, "{gateway} does not answer ARP on {}", self.output);
            std::thread::sleep(SAMPLE);
        }
    }
}

pub(super) struct Trials<'a> {
    command: &'a str,
    captures: TempDir,
}

fn capture_in(folder: &Path, ports: usize) -> PathBuf {
    folder.join(format!("voice-{ports}.pcap"))
}

impl<'a> Trials<'a> {
    pub(super) fn new(outside: &'a Outside, site: &Site) -> Result<Self> {
        let (captures, mac) = (TempDir::new()?, site.mac_of(&site.input)?);
        for ports in [SHAPE.bearers, 1] {
            let script = Script::of(SHAPE, SCRIPT_TICKS, ports, &site.addresses, mac);
            let file = File::create(capture_in(captures.path(), ports))?;
            let mut writer = Writer::new(file, Resolution::Microseconds)?;
            for index in 0..script.len() {
                writer.write_frame(Duration::from_micros(index as u64), script.frame(index))?;
            }
            writer.flush()?;
        }
        let command = &outside.generator;
        Ok(Self { command, captures })
    }

    /// Loss and rate are by the forwarder's own count, so the command may take its time to start.
    pub(super) fn offer(
        &self,
        (subject, forwarder): (Subject, &Forwarder),
        rate: f64,
        time: Duration,
    ) -> Result<Trial> {
        let (offered, before) = ((rate * time.as_secs_f64()) as u64, forwarder.forwarded()?);
        let mut generator = (Command::new("sh").args(["-c", self.command]))
            .env(
                "MBMS_CAPTURE",
                capture_in(self.captures.path(), subject.ports()),
            )
            .env("MBMS_PACKETS", offered.to_string())
            .env("MBMS_RATE", format!("{rate:.0}"))
            .stdout(Stdio::null())
            .spawn()
            .context("cannot start the generator")?;
        let mut rises = vec![(Instant::now(), 0)];
        loop {
            std::thread::sleep(SAMPLE);
            let (ended, count) = (generator.try_wait()?, forwarder.forwarded()? - before);
            if count > rises[rises.len() - 1].1 {
                rises.push((Instant::now(), count));
            } else if let Some(status) = ended {
                ensure!(status.success(), "the generator failed ({status})");
                break;
            }
        }
        // The first and the last interval are only partly filled.
        let [_, (from, first), .., (to, last), (_, arrived)] = rises[..] else {
            anyhow::bail!("next to nothing of the generator's traffic was forwarded");
        };
        ensure!(
            arrived <= offered,
            "the generator sent more than $MBMS_PACKETS"
        );
        let achieved = (last - first) as f64 / (to - from).as_secs_f64();
        Ok(Trial {
            offered,
            arrived,
            rate: achieved.min(rate),
        })
    }
}
