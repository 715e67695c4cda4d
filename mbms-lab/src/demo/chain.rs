//! The demo's processes: the BM-SC, the gateway, their data planes, and the receiver.

use std::collections::BTreeMap;
use std::fs::File;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mbms_api::{Client, SOCKET_NAME, Status};
use mbms_pcap::{Protocol, Reader};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::network::{Host, Network};
use super::summary::Restored;
use super::{Io, config};
use crate::Process;

pub(super) const BMSC: &str = "bmsc";
const GATEWAY: &str = "gateway";
/// The receiver of the demo that has only one.
pub(super) const RECEIVER: &str = "receive";
/// Packets are taken for lost once nothing has arrived for so long.
const SILENCE: Duration = Duration::from_secs(5);
/// A Unix socket's whole path must fit in 108 octets.
const LONGEST_FOLDER: usize = 50;

pub(super) struct Chain<'a> {
    program: &'a Path,
    network: &'a Network,
    keep: Option<&'a Path>,
    stop: &'a AtomicBool,
    /// In the order of their start. Declared before `folder`, so that they end before it goes.
    processes: Vec<(String, Process)>,
    ended: Vec<(String, Process)>,
    folder: TempDir,
    runtime: Runtime,
}

impl<'a> Chain<'a> {
    pub(super) fn new(
        program: &'a Path,
        network: &'a Network,
        keep: Option<&'a Path>,
        stop: &'a AtomicBool,
    ) -> Result<Self> {
        let place = Some(std::env::temp_dir()).filter(|it| it.as_os_str().len() <= LONGEST_FOLDER);
        let folder = tempfile::tempdir_in(place.unwrap_or_else(|| "/tmp".into()));
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        Ok(Self {
            program,
            network,
            keep,
            stop,
            processes: Vec::new(),
            ended: Vec::new(),
            folder: folder.context("cannot make a temporary folder")?,
            runtime: runtime.enable_all().build()?,
        })
    }

    /// Starts the gateway and the BM-SC, and returns where that answers MB2-C.
    pub(super) fn start(&mut self, io: Option<Io>) -> Result<SocketAddr> {
        let network = self.network;
        let text = config::gateway(network, io);
        let gateway = self.start_node(GATEWAY, &network.sgimb.to.host, "gateway", &text)?;
        let text = config::bmsc(network, io, gateway);
        self.start_node(BMSC, &network.mb2.to.host, "control", &text)
    }

    /// Starts a data plane and its control process, and returns where that listens.
    pub(super) fn start_node(
        &mut self,
        node: &str,
        host: &Host,
        role: &str,
        text: &str,
    ) -> Result<SocketAddr> {
        let config = self.output(&format!("{node}.toml"));
        std::fs::write(&config, text)
            .with_context(|| format!("cannot write {}", config.display()))?;
        let mut ready = String::new();
        for subcommand in ["dataplane", role] {
            let mut command = self.command(subcommand);
            command.arg("--config").arg(&config);
            command.arg("--state-dir").arg(self.state_dir(node));
            ready = self.launch(format!("{node}-{subcommand}"), host, command)?;
        }
        let mut words = ready.split_whitespace();
        (words.find_map(|word| word.strip_prefix("listen=")?.parse().ok()))
            .with_context(|| format!("mbms {role} did not say where it listens: {ready}"))
    }

    /// Returns the line with which it said that it is ready.
    pub(super) fn start_receiver(
        &mut self,
        name: &str,
        groups: &[SocketAddr],
        arguments: &[String],
    ) -> Result<String> {
        let m1 = &self.network.m1;
        let mut command = self.command("receive");
        command.args(["--json", "--layer", "m1", "--interface", m1.to.interface]);
        command.arg(format!("--source={}", m1.from.address));
        command.args(groups.iter().map(|group| format!("--listen={group}")));
        command
            .arg("--write")
            .arg(self.capture(name))
            .args(arguments);
        self.launch(name.into(), &m1.to.host, command)
    }

    fn command(&self, subcommand: &str) -> Command {
        let mut command = Command::new(self.program);
        // The user's filter might hide the line that we wait for.
        command.arg(subcommand).env_remove("MBMS_LOG");
        command
    }

    fn launch(&mut self, name: String, host: &Host, command: Command) -> Result<String> {
        let mut process = host.spawn(&name, command)?;
        let ready = process.wait_for_line_while(" ready", || go_on(self.stop));
        self.processes.push((name, process));
        ready
    }

    fn capture(&self, receiver: &str) -> PathBuf {
        match receiver {
            RECEIVER => self.output("restored.pcap"),
            client => self.output(&format!("{client}.pcap")),
        }
    }

    pub(super) fn state_dir(&self, node: &str) -> PathBuf {
        self.folder.path().join(node)
    }

    pub(super) fn output(&self, name: &str) -> PathBuf {
        self.keep.unwrap_or(self.folder.path()).join(name)
    }

    fn dataplane(&self, node: &str) -> Client {
        Client::new(self.state_dir(node).join(SOCKET_NAME))
    }

    /// The status of a node's data plane.
    pub(super) fn status(&self, node: &str) -> Result<Status> {
        Ok(self.runtime.block_on(self.dataplane(node).status())?)
    }

    /// What the data planes dropped, by node and reason.
    pub(super) fn dropped(&self) -> Result<BTreeMap<String, u64>> {
        let mut all = BTreeMap::new();
        let names = self.processes.iter().map(|(name, _)| name);
        for node in names.filter_map(|name| name.strip_suffix("-dataplane")) {
            let reasons = self.status(node)?.counters.dropped.into_iter();
            all.extend(reasons.map(|(reason, count)| (format!("{node}.{reason}"), count)));
        }
        Ok(all)
    }

    /// The groups that the gateway has allocated. An eNB would learn them from the MME.
    pub(super) fn m1_groups(&self) -> Result<Vec<SocketAddr>> {
        let (client, table) = (self.dataplane(GATEWAY), GATEWAY.parse()?);
        let flows = self.runtime.block_on(client.flows(&table))?;
        let groups = flows.values().map(|it| it.flow.output.destination);
        Ok(groups.collect())
    }

    /// Fails if a process has ended, or the demo is to.
    pub(super) fn ensure_running(&mut self) -> Result<()> {
        go_on(self.stop)?;
        (self.processes.iter_mut()).try_for_each(|(_, process)| process.ensure_running())
    }

    /// Waits until a receiver has so many packets, or gets no more.
    pub(super) fn wait_for_packets(&mut self, receiver: &str, expected: usize) -> Result<()> {
        let (mut count, mut last_news) = (0, Instant::now());
        while count < expected && last_news.elapsed() < SILENCE {
            self.ensure_running()?;
            std::thread::sleep(Duration::from_millis(100));
            // The file may not have its header yet.
            let now = self.restored(receiver).map_or(0, |packets| packets.len());
            if now > count {
                (count, last_news) = (now, Instant::now());
            }
        }
        Ok(())
    }

    /// Ends a receiver, and returns its packets and its report.
    pub(super) fn collect(&mut self, receiver: &str) -> Result<(Vec<Restored>, String)> {
        let index = self.processes.iter().position(|(name, _)| name == receiver);
        self.ended
            .push(self.processes.remove(index.context("no receiver")?));
        let (_, process) = self.ended.last_mut().context("no receiver")?;
        terminate(receiver, process)?;
        let report = process.stdout();
        Ok((self.restored(receiver)?, report))
    }

    pub(super) fn restored(&self, receiver: &str) -> Result<Vec<Restored>> {
        let mut reader = Reader::new(File::open(self.capture(receiver))?, Protocol::Ip)?;
        let mut packets = Vec::new();
        while let Some(packet) = reader.next_packet()? {
            packets.push(Restored {
                time: packet.time,
                bytes: packet.bytes.to_vec(),
            });
        }
        Ok(packets)
    }

    /// Ends every process as an operator would, the last one started first.
    pub(super) fn stop(&mut self) -> Result<()> {
        (self.processes.iter_mut().rev()).try_for_each(|(name, process)| terminate(name, process))
    }
}

fn go_on(stop: &AtomicBool) -> Result<()> {
    ensure!(!stop.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

fn terminate(name: &str, process: &mut Process) -> Result<()> {
    let status = process.terminate()?;
    ensure!(
        status.success(),
        "{name} failed ({status}):\n{}",
        process.stderr()
    );
    Ok(())
}

impl Drop for Chain<'_> {
    /// The logs matter most when the demo has failed, so they are kept on every path.
    fn drop(&mut self) {
        let Some(keep) = self.keep else { return };
        for (name, process) in self.processes.iter().chain(&self.ended) {
            let text = process.stderr() + &process.stdout();
            let _ = std::fs::write(keep.join(format!("{name}.log")), text);
        }
    }
}
