//! Hosts on two shared links, and the programs that run on them.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::{Link, Namespace, Process, Veth};

/// The interface on each link, and the link's network.
const LINKS: [(&str, &str); 2] = [("mb2u0", "192.0.2"), ("sgimb0", "198.51.100")];

/// A switch for signalling and MB2-U, and one for SGi-mb.
#[derive(Debug)]
pub struct Network([Link; 2]);

impl Network {
    /// Needs root.
    pub fn new() -> Result<Self> {
        let hub = Namespace::new()?;
        Ok(Self([hub.add_bridge("mb2u")?, hub.add_bridge("sgimb")?]))
    }

    /// A new host, whose addresses end in `number`.
    pub fn node(&self, number: u8) -> Result<Node> {
        let (namespace, mut ports) = (Namespace::new()?, Vec::new());
        for (switch, (interface, network)) in self.0.iter().zip(LINKS) {
            let port_name = format!("{}{number}", switch.name());
            let (own, port) =
                Veth::new().connect((&namespace, interface), (switch.namespace(), &port_name))?;
            port.join_bridge(switch)?;
            own.add_address(&format!("{network}.{number}/24"))?;
            ports.push(port);
        }
        let address = Ipv4Addr::new(192, 0, 2, number);
        Ok(Node {
            namespace,
            address,
            ports,
        })
    }
}

/// A host on a [`Network`].
#[derive(Debug, Clone)]
pub struct Node {
    /// Its namespace.
    pub namespace: Namespace,
    /// Its address for signalling and MB2-U.
    pub address: Ipv4Addr,
    ports: Vec<Link>,
}

impl Node {
    /// Silently drops all that it exchanges with these prefixes. Needs nftables.
    pub fn cut_off(&self, prefixes: &str) -> Result<()> {
        self.nft(&format!(
            "table ip cut {{ \
               chain input {{ type filter hook input priority 0; ip saddr {{ {prefixes} }} drop; }}; \
               chain output {{ type filter hook output priority 0; ip daddr {{ {prefixes} }} drop; }}; }}"
        ))
    }

    /// Undoes [`Self::cut_off`].
    pub fn reconnect(&self) -> Result<()> {
        self.nft("delete table ip cut")
    }

    /// Pulls its cables, or puts them back. To the others, it is as if it had lost power.
    pub fn set_plugged(&self, plugged: bool) -> Result<()> {
        self.ports.iter().try_for_each(|port| port.set_up(plugged))
    }

    fn nft(&self, rules: &str) -> Result<()> {
        self.namespace
            .run(|| succeed(Command::new("nft").arg(rules)))
            .map(drop)
    }
}

/// Runs a command to its end, and gives its standard output.
pub(super) fn succeed(command: &mut Command) -> Result<Vec<u8>> {
    let output = command
        .output()
        .with_context(|| format!("cannot run {command:?}"))?;
    let words = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} failed: {words}");
    Ok(output.stdout)
}

/// A program on a host, which can be started again.
#[derive(Debug)]
pub struct Service {
    /// Its host.
    pub node: Node,
    /// Its present run.
    pub process: Process,
    name: String,
    folder: PathBuf,
    command_line: Vec<String>,
}

impl Service {
    /// Runs `program` in `folder`. `arguments` are split at white space.
    pub(super) fn start(
        node: Node,
        name: &str,
        folder: &Path,
        program: &Path,
        arguments: &str,
    ) -> Result<Self> {
        let mut command_line = vec![program.display().to_string()];
        command_line.extend(arguments.split_whitespace().map(String::from));
        Ok(Self {
            process: spawn(&node, name, folder, &command_line)?,
            name: name.into(),
            folder: folder.into(),
            command_line,
            node,
        })
    }

    /// Its name, which for a process of mbms is also that of its state directory.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Kills it if it runs, and starts it again.
    pub fn restart(&mut self) -> Result<()> {
        self.process.kill()?;
        self.process = spawn(&self.node, &self.name, &self.folder, &self.command_line)?;
        Ok(())
    }
}

fn spawn(node: &Node, name: &str, folder: &Path, command_line: &[String]) -> Result<Process> {
    let mut command = Command::new(&command_line[0]);
    command
        .args(&command_line[1..])
        .current_dir(folder)
        .env_remove("MBMS_LOG");
    node.namespace.spawn(name, command)
}
