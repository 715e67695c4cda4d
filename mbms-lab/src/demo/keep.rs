//! The captures of `--keep`.

use std::fs::File;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use etherparse::PacketBuilder;
use mbms_pcap::{Macs, Protocol, Resolution, Writer};
use mbms_receiver::{Live, Membership};

use super::Role;
use super::network::Network;
use super::server::Sent;

const MCPTT: &str = "mcptt.pcap";
const MB2: &str = "mb2.pcap";
const SGIMB: &str = "sgimb.pcap";
const M1: &str = "m1.pcap";
const SENT: &str = "sent.pcap";
const POLL: Duration = Duration::from_millis(20);

type Capture = Writer<File>;

/// Captures each link. Loopback cannot be captured without root, so there MB2-U is written as it
/// was sent and M1 as a second listener gets it, under outer headers of our making.
pub(super) struct Keeper<'a> {
    folder: &'a Path,
    on_loopback: bool,
    done: Arc<AtomicBool>,
    threads: Vec<JoinHandle<Result<()>>>,
}

impl<'a> Keeper<'a> {
    pub(super) fn new(folder: &'a Path, network: &Network, role: Role) -> Result<Self> {
        std::fs::create_dir_all(folder)
            .with_context(|| format!("cannot make the folder {}", folder.display()))?;
        let mut keeper = Self {
            folder,
            on_loopback: network.m1.tap.is_none(),
            done: Arc::default(),
            threads: Vec::new(),
        };
        let first = (role == Role::Participating).then_some((MCPTT, &network.mcptt));
        for (name, hop) in first.into_iter().chain([
            (MB2, &network.mb2),
            (SGIMB, &network.sgimb),
            (M1, &network.m1),
        ]) {
            let Some(tap) = &hop.tap else { continue };
            let socket = tap.packet_socket()?;
            keeper.record(name, move |capture, timeout| {
                let frame = socket.receive(timeout)?;
                if let Some(frame) = &frame {
                    capture.write_frame(frame.time, &frame.bytes)?;
                }
                Ok(frame.is_none())
            })?;
        }
        Ok(keeper)
    }

    pub(super) fn listen_to_m1(&mut self, network: &Network, groups: &[SocketAddr]) -> Result<()> {
        if !self.on_loopback {
            return Ok(());
        }
        let mut membership = Membership::default();
        membership.sources.push(network.m1.from.address);
        membership.interface = Some(network.m1.to.interface.into());
        let mut live = Live::new()?;
        for &group in groups {
            live.listen(group, &membership)?;
        }
        self.record(M1, move |capture, timeout| {
            let mut written = Ok(());
            let drained = live.poll(timeout, |it| {
                // Its own port, so that Wireshark and `mbms receive` know it for GTP-U.
                let ends = [it.source, it.destination.ip()].map(|ip| (ip, 2152).into());
                if written.is_ok() {
                    written = write_udp(capture, it.time, ends, it.payload);
                }
            })?;
            written.map(|()| drained)
        })
    }

    /// Calls `step` on a thread until the end. It waits for traffic as long as it is told,
    /// writes some, and says whether that was all.
    fn record(
        &mut self,
        name: &str,
        mut step: impl FnMut(&mut Capture, Duration) -> Result<bool> + Send + 'static,
    ) -> Result<()> {
        let (mut capture, done) = (self.create(name)?, self.done.clone());
        self.threads.push(std::thread::spawn(move || {
            while !done.load(Ordering::Relaxed) {
                step(&mut capture, POLL)?;
            }
            while !step(&mut capture, Duration::ZERO)? {}
            Ok(capture.flush()?)
        }));
        Ok(())
    }

    fn create(&self, name: &str) -> Result<Capture> {
        let path = self.folder.join(name);
        let file =
            File::create(&path).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Writer::new(file, Resolution::Microseconds)?)
    }

    /// `is_mb2u` says whether the packets went into MB2-U as they are.
    pub(super) fn finish(mut self, sent: &[Sent], is_mb2u: bool) -> Result<()> {
        let mut voice = self.create(SENT)?;
        for it in sent {
            voice.write_packet(it.time, &Macs::default(), Protocol::Ip, &it.packet.bytes)?;
        }
        voice.flush()?;
        if self.on_loopback && is_mb2u {
            let mut mb2u = self.create(MB2)?;
            for it in sent {
                write_udp(&mut mb2u, it.time, [it.from, it.to], &it.packet.bytes)?;
            }
            mb2u.flush()?;
        }
        self.join()
    }

    fn join(&mut self) -> Result<()> {
        self.done.store(true, Ordering::Relaxed);
        let threads = self.threads.drain(..).map(JoinHandle::join);
        let outcomes: Vec<_> = threads.collect();
        (outcomes.into_iter()).try_for_each(|it| it.ok().context("a capture failed")?)
    }
}

impl Drop for Keeper<'_> {
    /// Leaves whole files after a failure too.
    fn drop(&mut self) {
        let _ = self.join();
    }
}

fn write_udp(
    capture: &mut Capture,
    time: Duration,
    ends: [SocketAddr; 2],
    payload: &[u8],
) -> Result<()> {
    let [SocketAddr::V4(from), SocketAddr::V4(to)] = ends else {
        anyhow::bail!("the demo's network is IPv4");
    };
    let mut packet = Vec::new();
    PacketBuilder::ipv4(from.ip().octets(), to.ip().octets(), 64)
        .udp(from.port(), to.port())
        .write(&mut packet, payload)?;
    Ok(capture.write_packet(time, &Macs::default(), Protocol::Ip, &packet)?)
}
