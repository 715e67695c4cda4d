//! A data plane on a loopback address of its own, with flows put through its API.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::Command;

use mbms_api::{
    Client, Flow, Input, Output, PacketFilter, Rohc, RohcProfile, RohcRule, SyncSettings,
};
use mbms_lab::{PATIENCE, Process, wait_until};
use tempfile::TempDir;

use crate::support::*;

pub(super) const CONFIG: &str = "
[metrics]
dataplane = '127.0.0.1:0'
control = '127.0.0.1:0'
[dataplane]
io = 'socket'
";
/// The name that a BM-SC would give the flow of [`Bed::with_bearer`].
pub(super) const BEARER: &str = "0000a100f110-1";
const FIRST_PORT: u16 = 10_000;

pub(super) fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

pub(super) fn block_on<T>(work: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().build().unwrap().block_on(work)
}

/// Starts a long-running command on the `mbms.toml` in `folder`, and says where its metrics are.
pub(super) fn serve(folder: &Path, role: &str) -> (Process, SocketAddr) {
    let command = mbms(folder, &format!("{role} --config mbms.toml --state-dir ."));
    let mut process = Process::spawn(role, command).unwrap();
    let line = process.wait_for_line("metrics are at").unwrap();
    let address = line.split('/').nth(2).unwrap().parse().unwrap();
    (process, address)
}

/// The status and the body.
pub(super) fn get(address: SocketAddr, path: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), body.into())
}

pub(super) struct Bed {
    pub(super) process: Process,
    pub(super) metrics: SocketAddr,
    /// Both the sender and the destination of the flows.
    pub(super) peer: UdpSocket,
    folder: TempDir,
}

impl Bed {
    pub(super) fn start(config: &str) -> Self {
        let folder = TempDir::new().unwrap();
        std::fs::write(folder.path().join("mbms.toml"), config).unwrap();
        let (process, metrics) = serve(folder.path(), "dataplane");
        let address = Ipv4Addr::new(127, fastrand::u8(8..), fastrand::u8(..), 9);
        let peer = UdpSocket::bind((address, 0)).unwrap();
        peer.set_read_timeout(Some(PATIENCE)).unwrap();
        Self {
            process,
            metrics,
            peer,
            folder,
        }
    }

    /// With [`BEARER`] at input 0, and an idle one at input 1.
    pub(super) fn with_bearer() -> Self {
        let bed = Self::start(CONFIG);
        bed.put([BEARER, "0000a200f110-1"].map(String::from), |flow| {
            let rule = RohcRule::new(PacketFilter::default(), RohcProfile::Rtp);
            flow.rohc = Some(Rohc::new(15, vec![rule]));
            flow.sync = Some(SyncSettings::default());
        });
        bed
    }

    pub(super) fn path(&self) -> &Path {
        self.folder.path()
    }

    pub(super) fn mbms(&self, arguments: &str) -> Command {
        mbms(self.path(), &format!("{arguments} --state-dir ."))
    }

    pub(super) fn client(&self) -> Client {
        Client::new(self.path().join(mbms_api::SOCKET_NAME))
    }

    pub(super) fn input(&self, index: u16) -> SocketAddr {
        SocketAddr::new(self.peer.local_addr().unwrap().ip(), FIRST_PORT + index)
    }

    pub(super) fn put(&self, names: impl IntoIterator<Item = String>, edit: impl Fn(&mut Flow)) {
        let peer = self.peer.local_addr().unwrap();
        let flow = |(name, index): (String, u16)| {
            let input = Input::new(self.input(index), vec![peer.ip().into()]);
            let mut flow = Flow::new(input, Output::new(peer));
            edit(&mut flow);
            (name.parse().unwrap(), flow)
        };
        let flows: BTreeMap<_, _> = names.into_iter().zip(0..).map(flow).collect();
        let (client, table) = (self.client(), "lab".parse().unwrap());
        // A loaded machine can take longer over many flows than the client waits.
        let outcome = wait_until("the flows", || {
            block_on(client.replace(&table, &flows)).ok()
        });
        assert_eq!(outcome.unwrap().refused, BTreeMap::new());
    }

    /// Sends to input 0, and waits until the data plane has dealt with all of it.
    pub(super) fn send(&self, packets: &[Vec<u8>]) {
        let settled = || {
            let counters = block_on(self.client().status()).unwrap().counters;
            counters.received - counters.waiting
        };
        let expected = settled() + packets.len() as u64;
        for packet in packets {
            self.peer.send_to(packet, self.input(0)).unwrap();
        }
        wait_until("the packets", || (settled() == expected).then_some(())).unwrap();
    }
}

pub(super) fn speech(count: usize) -> Vec<Vec<u8>> {
    without_times(voice("192.0.2.4:5004", "232.1.0.1:5004", count))
}
