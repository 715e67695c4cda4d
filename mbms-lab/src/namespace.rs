//! Anonymous network namespaces.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::process::Command;
use std::sync::Arc;

use anyhow::Context;
use nix::sched::{CloneFlags, setns, unshare};
use rtnetlink::{Handle, LinkBridge};

use crate::{Link, Process};

/// A network namespace with its loopback interface up. Making one needs root.
///
/// Only a file descriptor holds it, so it vanishes with its last clone, socket and process.
#[derive(Debug, Clone)]
pub struct Namespace(Arc<OwnedFd>);

impl Namespace {
    /// A new, empty namespace.
    pub fn new() -> anyhow::Result<Self> {
        let file = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            File::open("/proc/thread-self/ns/net")
        })
        .context("cannot make a network namespace")?;
        let namespace = Self(Arc::new(file.into()));
        // Spares link-local addresses the wait. A host without IPv6 has no such setting.
        let _ = namespace.sysctl("ipv6/conf/default/accept_dad", "0");
        namespace.link("lo")?.set_up(true)?;
        Ok(namespace)
    }

    /// Runs `work` on a thread inside the namespace. The sockets and threads that it makes stay
    /// there, whoever uses them later.
    ///
    /// # Panics
    /// If `work` does, or if the process has given up the right to enter.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            self.enter().expect("whoever made a namespace may enter it");
            work()
        })
    }

    /// Moves the calling thread into the namespace for good.
    pub fn enter(&self) -> anyhow::Result<()> {
        setns(self, CloneFlags::CLONE_NEWNET).context("cannot enter a network namespace")
    }

    /// Starts a child process inside the namespace; see [`Process::spawn`].
    pub fn spawn(&self, name: &str, command: Command) -> anyhow::Result<Process> {
        Process::start(name, command, Some(self.0.clone()))
    }

    /// Writes a setting below `/proc/sys/net`, such as `ipv4/ip_forward`.
    pub fn sysctl(&self, key: &str, value: &str) -> anyhow::Result<()> {
        self.run(|| std::fs::write(format!("/proc/sys/net/{key}"), value))
            .with_context(|| format!("cannot set net/{key}"))
    }

    /// The interface of this name.
    pub fn link(&self, name: &str) -> anyhow::Result<Link> {
        Link::find(self, name)
    }

    /// Adds a bridge, up, that floods multicast. Ports join with [`Link::join_bridge`].
    pub fn add_bridge(&self, name: &str) -> anyhow::Result<Link> {
        let bridge = LinkBridge::new(name).mcast_snooping(false).up().build();
        self.netlink(async |handle| handle.link().add(bridge).execute().await)
            .with_context(|| format!("cannot add the bridge {name}"))?;
        self.link(name)
    }

    /// Runs one exchange with the namespace's routing socket.
    pub(crate) fn netlink<T: Send>(
        &self,
        exchange: impl AsyncFnOnce(Handle) -> Result<T, rtnetlink::Error> + Send,
    ) -> anyhow::Result<T> {
        self.run(|| {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_io()
                .build()?;
            runtime.block_on(async {
                let (connection, handle, _) = rtnetlink::new_connection()?;
                tokio::spawn(connection);
                Ok(exchange(handle).await?)
            })
        })
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A namespace belongs to a thread, so a thread of its own leaves the caller's where it is.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
