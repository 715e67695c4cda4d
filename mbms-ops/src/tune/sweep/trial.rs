//! One run of a sweep: a data plane with ROHC and SYNC, under as much voice as a thread can send.

use std::collections::BTreeMap;
use std::io::IoSlice;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::atomic::Ordering;
use std::time::Instant;

use anyhow::{Context, bail, ensure};
use mbms_api::{
    Backend, Client, Flow, Input, Name, Output, PacketFilter, Rohc, RohcProfile, RohcRule,
    SyncSettings,
};
use mbms_dataplane::config::IoChoice;
use mbms_lab::{Namespace, Process, Veth, Voice, wait_until};
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

use super::{Row, Sweep};

const BEARERS: u16 = 64;
const FIRST_PORT: u16 = 20_000;
/// The voice of each bearer, which is played over and over.
const PACKETS_PER_BEARER: usize = 500;

/// Where a data plane runs, and the sockets on either side of it.
struct Network {
    /// None on the host's loopback interface.
    namespace: Option<Namespace>,
    address: IpAddr,
    sender: UdpSocket,
    /// It is never read. Without it the kernel would answer with ICMP.
    sink: UdpSocket,
}

impl Network {
    fn private() -> anyhow::Result<Self> {
        let (outside, inside) = (Namespace::new()?, Namespace::new()?);
        let (near, far) = Veth::new().connect((&outside, "peer0"), (&inside, "media0"))?;
        near.add_address("192.0.2.1/24")?;
        far.add_address("192.0.2.2/24")?;
        let bind = || outside.run(|| UdpSocket::bind("192.0.2.1:0"));
        let address = [192, 0, 2, 2].into();
        Ok(Self {
            namespace: Some(inside),
            address,
            sender: bind()?,
            sink: bind()?,
        })
    }

    fn loopback() -> anyhow::Result<Self> {
        let address = Ipv4Addr::new(
            127,
            fastrand::u8(64..),
            fastrand::u8(..),
            fastrand::u8(1..255),
        )
        .into();
        let bind = || UdpSocket::bind((address, 0));
        Ok(Self {
            namespace: None,
            address,
            sender: bind()?,
            sink: bind()?,
        })
    }

    fn inputs(&self) -> impl Iterator<Item = SocketAddr> {
        (0..BEARERS).map(|index| SocketAddr::new(self.address, FIRST_PORT + index))
    }

    fn flows(&self) -> anyhow::Result<BTreeMap<Name, Flow>> {
        let flow = |address: SocketAddr| {
            let input = Input::new(address, vec![self.sender.local_addr()?.ip().into()]);
            let mut flow = Flow::new(input, Output::new(self.sink.local_addr()?));
            let rule = RohcRule::new(PacketFilter::default(), RohcProfile::Rtp);
            (flow.rohc, flow.sync) = (
                Some(Rohc::new(15, vec![rule])),
                Some(SyncSettings::default()),
            );
            Ok((address.port().to_string().parse()?, flow))
        };
        self.inputs().map(flow).collect()
    }
}

pub(super) struct Bench<'a> {
    sweep: &'a Sweep<'a>,
    network: Network,
    /// Each item has a packet for each bearer.
    voice: Vec<Vec<Vec<u8>>>,
    folder: TempDir,
    runtime: Runtime,
    /// That of the last run.
    pub(super) io: Backend,
}

impl<'a> Bench<'a> {
    pub(super) fn new(sweep: &'a Sweep<'a>) -> anyhow::Result<Self> {
        let uses_xdp = nix::unistd::geteuid().is_root() && sweep.config.io != IoChoice::Socket;
        let talker = |seed: u16| {
            Voice::new(
                seed.into(),
                ([192, 0, 2, 4], 5004).into(),
                ([232, 1, 0, 1], 5004).into(),
            )
        };
        let mut talkers = Vec::from_iter((0..BEARERS).map(talker));
        let next = || {
            Vec::from_iter(
                talkers
                    .iter_mut()
                    .filter_map(|voice| Some(voice.next()?.bytes)),
            )
        };
        Ok(Self {
            sweep,
            network: if uses_xdp {
                Network::private()
            } else {
                Network::loopback()
            }?,
            voice: std::iter::repeat_with(next)
                .take(PACKETS_PER_BEARER)
                .collect(),
            folder: tempfile::tempdir()?,
            runtime: Builder::new_current_thread().enable_all().build()?,
            io: Backend::default(),
        })
    }

    pub(super) fn run(&mut self, batch: usize, ring_size: u32) -> anyhow::Result<Row> {
        let mut process = self.start(batch, ring_size)?;
        let client = Client::new(self.folder.path().join(mbms_api::SOCKET_NAME));
        let (table, flows) = ("sweep".parse()?, self.network.flows()?);
        if let Some(refusal) = (self
            .runtime
            .block_on(client.replace(&table, &flows))?
            .refused)
            .into_values()
            .next()
        {
            bail!("the data plane refused a flow: {refusal}");
        }
        let has_next_hops = || {
            let flows = self.runtime.block_on(client.flows(&table)).ok()?;
            flows
                .values()
                .all(|flow| flow.blocked.is_none())
                .then_some(())
        };
        wait_until("the next hop", has_next_hops)?;

        let start = Instant::now();
        let offered = self.flood(start).context("cannot send")?;
        let seconds = start.elapsed().as_secs_f64();
        let mut earlier = None;
        let status = wait_until("the worker to finish", || {
            let status = self.runtime.block_on(client.status()).ok()?;
            let sent = status.counters.sent;
            (earlier.replace(sent) == Some(sent) && sent > 0).then_some(status)
        })?;
        ensure!(
            process.terminate()?.success(),
            "the data plane failed: {}",
            process.stderr()
        );

        self.io = status.io;
        let (sent, worker) = (
            status.counters.sent as f64,
            status.workers.first().context("no worker")?,
        );
        Ok(Row {
            batch,
            ring_size,
            packets_per_second: sent / seconds,
            lost_share: 1.0 - sent / offered as f64,
            nanoseconds_per_packet: worker.busy_ns as f64 / worker.received as f64,
        })
    }

    fn start(&self, batch: usize, ring_size: u32) -> anyhow::Result<Process> {
        let config = self.sweep.config;
        let cpus = &config.cpus[..config.cpus.len().min(1)];
        let back_end = match self.network.namespace {
            Some(_) => format!(
                "io = 'xdp'\nxdp = {{ interfaces = ['media0'], busy_poll = {} }}",
                config.xdp.busy_poll
            ),
            None => "io = 'socket'".into(),
        };
        let text = format!(
            "metrics.dataplane = 'off'\n[dataplane]\nbatch = {batch}\nring_size = {ring_size}\ncpus = {cpus:?}\n{back_end}"
        );
        let file = self.folder.path().join("sweep.toml");
        std::fs::write(&file, text)?;
        let mut command = Command::new(&self.sweep.program);
        command
            .args(["dataplane", "--config"])
            .arg(file)
            .arg("--state-dir")
            .arg(self.folder.path());
        command.env_remove("MBMS_LOG").env_remove("NOTIFY_SOCKET");
        let mut process = match &self.network.namespace {
            Some(namespace) => namespace.spawn("the data plane", command),
            None => Process::spawn("the data plane", command),
        }?;
        process.wait_for_line(" ready")?;
        Ok(process)
    }

    /// Returns how many packets it sent.
    fn flood(&self, start: Instant) -> nix::Result<usize> {
        let addresses = Vec::from_iter(
            self.network
                .inputs()
                .map(|input| Some(SockaddrStorage::from(input))),
        );
        let mut headers = MultiHeaders::preallocate(addresses.len(), None);
        let mut offered = 0;
        for packets in self.voice.iter().cycle() {
            let slices = Vec::from_iter(packets.iter().map(|packet| [IoSlice::new(packet)]));
            let socket = self.network.sender.as_raw_fd();
            offered += sendmmsg(
                socket,
                &mut headers,
                &slices,
                &addresses,
                [],
                MsgFlags::empty(),
            )?
            .count();
            if start.elapsed() >= self.sweep.duration || self.sweep.stop.load(Ordering::Relaxed) {
                break;
            }
        }
        Ok(offered)
    }
}
