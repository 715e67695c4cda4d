//! A BM-SC on several hosts, with real etcd and keepalived, for failure tests and benchmarks.
//!
//! It needs root, `etcd` and `openssl`, and for a pair `keepalived`.

mod node;
mod requests;
mod talk;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use serde_json::Value;
use tempfile::TempDir;

use crate::wait_until;
use node::succeed;
pub use node::{Network, Node, Service};
pub use requests::{Grant, Requests};
pub use talk::{Heard, Talk};

/// The addresses of etcd's members.
pub const ETCD_HOSTS: &str = "192.0.2.8/29";
/// The addresses of the data planes themselves.
pub const DATAPLANE_HOSTS: &str = "192.0.2.32/29";
/// The application server's host is the gateway too, at this address.
const GATEWAY: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);

/// Makes `ca.pem` in `folder`, and from it `NAME.pem` and `NAME.key` for each name and subject
/// alternative name.
pub fn certify(folder: &Path, subjects: &[(&str, &str)]) -> Result<()> {
    let make = |name: &str, more: &str| {
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes \
             -keyout {name}.key -out {name}.pem -subj /CN={name} {more}"
        );
        succeed(
            Command::new("openssl")
                .args(arguments.split_whitespace())
                .current_dir(folder),
        )
        .map(drop)
    };
    make("ca", "-addext keyUsage=keyCertSign")?;
    let signed =
        "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName";
    (subjects.iter())
        .try_for_each(|(name, alternative)| make(name, &format!("{signed}={alternative}")))
}

/// Starts a cluster of `count` members with etcd's default limits and timeouts, and gives their
/// endpoints too. It demands TLS with certificates, which `folder` must have for `etcd`.
pub fn start_etcd(
    network: &Network,
    folder: &Path,
    count: u8,
    more: &str,
) -> Result<(Vec<Service>, Vec<String>)> {
    let nodes = (11..11 + count).map(|number| network.node(number));
    let nodes = nodes.collect::<Result<Vec<_>>>()?;
    let peer = |node: &Node| format!("etcd-{0}=http://{0}:2380", node.address);
    let peers: Vec<_> = nodes.iter().map(peer).collect();
    let (mut members, mut endpoints) = (Vec::new(), Vec::new());
    for node in nodes {
        let (address, peers) = (node.address, peers.join(","));
        let (name, url) = (format!("etcd-{address}"), format!("https://{address}:2379"));
        let arguments = format!(
            "--name {name} --data-dir {name} --initial-cluster {peers} --enable-grpc-gateway=false \
             --listen-peer-urls http://{address}:2380 --initial-advertise-peer-urls http://{address}:2380 \
             --listen-client-urls {url} --advertise-client-urls {url} \
             --cert-file etcd.pem --key-file etcd.key --trusted-ca-file ca.pem --client-cert-auth {more}"
        );
        members.push(Service::start(
            node,
            &name,
            folder,
            "etcd".as_ref(),
            &arguments,
        )?);
        endpoints.push(url);
    }
    for member in &mut members {
        member.process.wait_for_line("serving client requests")?;
    }
    Ok((members, endpoints))
}

/// The certificates that [`start_etcd`] and a [`Cluster`] use.
pub const SUBJECTS: [(&str, &str); 3] = [
    ("etcd", "IP:192.0.2.11,IP:192.0.2.12,IP:192.0.2.13"),
    ("control", "DNS:bmsc.example.org"),
    ("dataplane", "IP:192.0.2.33,IP:192.0.2.34"),
];

/// What the two data planes are to each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// Two hosts on sockets, with half of the bearers each.
    Apart,
    /// A pair on sockets.
    Pair,
    /// A pair on AF_XDP.
    XdpPair,
}

/// Three members of etcd, two control processes and two data planes, each on a host of its own.
#[derive(Debug)]
pub struct Cluster {
    /// The host of the application server, and of a static gateway.
    pub server: Node,
    /// The members of etcd.
    pub etcd: Vec<Service>,
    /// The control processes, whose file is `control.toml`.
    pub controls: Vec<Service>,
    /// The data planes.
    pub dataplanes: Vec<Service>,
    keepalived: Vec<Service>,
    mbms: PathBuf,
    folder: TempDir,
}

impl Cluster {
    /// Starts the binary `mbms`, with its files in a new folder in `scratch`. Returns once a
    /// control process leads and, of a pair, one data plane sends and the other could.
    pub fn start(mbms: &Path, scratch: &Path, layout: Layout) -> Result<Self> {
        let (network, folder) = (Network::new()?, tempfile::tempdir_in(scratch)?);
        let (mbms, path) = (mbms.canonicalize()?, folder.path().canonicalize()?);
        certify(&path, &SUBJECTS)?;
        let (etcd, endpoints) = start_etcd(&network, &path, 3, "")?;
        std::fs::write(path.join("control.toml"), control_file(layout, &endpoints))?;
        std::fs::write(path.join("dataplane.toml"), dataplane_file(layout))?;
        let start = |role: &str, number| {
            let name = format!("{role}{number}");
            let arguments = format!("{role} --config {role}.toml --state-dir {name}");
            let mut service =
                Service::start(network.node(number)?, &name, &path, &mbms, &arguments)?;
            service.process.wait_for_line("ready")?;
            anyhow::Ok(service)
        };
        let mut cluster = Self {
            server: network.node(1)?,
            dataplanes: vec![start("dataplane", 33)?, start("dataplane", 34)?],
            controls: vec![start("control", 21)?, start("control", 22)?],
            keepalived: Vec::new(),
            etcd,
            mbms,
            folder,
        };
        cluster.leader()?;
        if layout != Layout::Apart {
            let shipped = include_str!("../../../packaging/keepalived/dataplane.conf");
            let start = |dataplane| cluster.start_keepalived(shipped, dataplane);
            cluster.keepalived = cluster
                .dataplanes
                .iter()
                .map(start)
                .collect::<Result<_>>()?;
            cluster.holder()?;
        }
        Ok(cluster)
    }

    /// With a file that is shipped, but for its paths and its user.
    fn start_keepalived(&self, shipped: &str, beside: &Service) -> Result<Service> {
        let (folder, name) = (
            self.folder().canonicalize()?,
            format!("keepalived-{}", beside.name()),
        );
        let config = shipped
            .replace("/usr/bin/mbms", &format!("'{}'", self.mbms.display()))
            .replace(
                "/var/lib/mbms",
                &format!("'{}'", folder.join(beside.name()).display()),
            )
            .replace("script_user mbms", "script_user root");
        std::fs::write(folder.join(&name), config)?;
        // It insists on absolute paths.
        let file = format!("/proc/self/cwd/{name}");
        let arguments = format!(
            "--vrrp --dont-fork --dont-respawn --log-console --no-syslog --use-file {file} \
             --pid {file}.pid --vrrp_pid {file}.vrrp"
        );
        Service::start(
            beside.node.clone(),
            &name,
            &folder,
            "keepalived".as_ref(),
            &arguments,
        )
    }

    /// Keeps the address 192.0.2.200 with the leader, for as long as the result lives.
    pub fn share_diameter_address(&self) -> Result<Vec<Service>> {
        let shipped = include_str!("../../../packaging/keepalived/control.conf");
        let start = |control| self.start_keepalived(shipped, control);
        self.controls.iter().map(start).collect()
    }

    /// The folder with the configuration files and the state directories.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Runs a command of `mbms` on the host and the state directory of `service`, and gives the
    /// JSON that it prints.
    pub fn ask(&self, service: &Service, arguments: &str) -> Result<Value> {
        let mut command = Command::new(&self.mbms);
        command
            .args(arguments.split_whitespace())
            .current_dir(self.folder());
        command.args(["--json", "--state-dir", service.name()]);
        let output = service.node.namespace.run(|| succeed(&mut command))?;
        Ok(serde_json::from_slice(&output)?)
    }

    /// Waits until one control process leads and the other stands by, and gives the leader.
    pub fn leader(&self) -> Result<usize> {
        wait_until("a leader and a standby", || {
            let ask = |control| self.ask(control, "status").ok();
            let all: Vec<_> = self.controls.iter().map(ask).collect::<Option<_>>()?;
            let leads = |status: &Value| status["control"]["leader"] == true;
            let leader = all.iter().position(leads)?;
            let is_ready = all[1 - leader]["control"]["problem"]
                .as_str()?
                .contains("in use by");
            (is_ready && all[leader]["control"]["problem"].is_null()).then_some(leader)
        })
    }

    /// Waits until one data plane of the pair sends and the other is fit to, and gives the first.
    pub fn holder(&self) -> Result<usize> {
        wait_until("keepalived to settle", || {
            let state = |keepalived: &Service| {
                let log = keepalived.process.stderr();
                Some(
                    log.rsplit_once("Entering ")?
                        .1
                        .split_whitespace()
                        .next()?
                        .to_owned(),
                )
            };
            let states: Vec<_> = self.keepalived.iter().map(state).collect::<Option<_>>()?;
            let holder = states.iter().position(|state| state == "MASTER")?;
            let stands_by = |index: usize| {
                self.ask(&self.dataplanes[index], "status").ok()?["standing_by"].as_bool()
            };
            (states[1 - holder] == "BACKUP" && !stands_by(holder)? && stands_by(1 - holder)?)
                .then_some(holder)
        })
    }

    fn diameter_addresses(&self) -> Vec<SocketAddr> {
        let address = |control: &Service| (control.node.address, 3868).into();
        self.controls.iter().map(address).collect()
    }
}

fn control_file(layout: Layout, endpoints: &[String]) -> String {
    let hosts = match layout {
        Layout::Apart => {
            r#"{ name = "east", api = ["192.0.2.33:7443"], address = "192.0.2.33" },
               { name = "west", api = ["192.0.2.34:7443"], address = "192.0.2.34" }"#
        }
        Layout::Pair | Layout::XdpPair => {
            r#"{ name = "pair", api = ["192.0.2.33:7443", "192.0.2.34:7443"], address = "192.0.2.100", source = "198.51.100.100" }"#
        }
    };
    let tls = r#"{ certificate = "control.pem", key = "control.key", ca = "ca.pem" }"#;
    format!(
        r#"[control]
diameter = {{ host = "bmsc.example.org", realm = "example.org", listen = ["0.0.0.0:3868"] }}
server = [{{ host = "as.example.org", addresses = ["192.0.2.1"] }}]
static_gateway.address = "{GATEWAY}"
etcd = {{ endpoints = {endpoints:?}, tls = {tls} }}
dataplanes.tls = {tls}
dataplanes.host = [{hosts}]
"#
    )
}

fn dataplane_file(layout: Layout) -> String {
    let shared = r#"shared_addresses = ["192.0.2.100", "198.51.100.100"]"#;
    let (io, shared) = match layout {
        Layout::Apart => ("socket", ""),
        Layout::Pair => ("socket", shared),
        Layout::XdpPair => ("xdp", shared),
    };
    format!(
        r#"[dataplane]
io = "{io}"
xdp.interfaces = ["mb2u0", "sgimb0"]
{shared}
[dataplane.api]
listen = "0.0.0.0:7443"
tls = {{ certificate = "dataplane.pem", key = "dataplane.key", ca = "ca.pem" }}
clients = ["bmsc.example.org"]
"#
    )
}
