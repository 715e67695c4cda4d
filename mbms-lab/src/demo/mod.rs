//! The demo: push-to-talk voice through the whole chain of real processes, checked packet by packet.
//!
//! ```text
//! application server --MB2-U--> BM-SC --SGi-mb--> gateway --M1--> mbms receive
//!          '---------MB2-C------'   '-----SGmb------'
//! ```

mod chain;
mod config;
mod keep;
mod network;
mod participating;
mod server;
mod summary;

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, Result};

use chain::{BMSC, Chain, RECEIVER};
use keep::Keeper;
use network::Network;
pub use participating::Run;
use server::{ApplicationServer, GROUPS};
pub use summary::{Latency, Summary};

/// The longest demo. Every packet sent is kept in memory for the comparison.
pub const LONGEST: Duration = Duration::from_secs(600);

/// The data planes' back end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Io {
    /// XDP and AF_XDP, which needs root.
    Xdp,
    /// UDP sockets.
    Socket,
}

/// The node that the demo is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The BM-SC, whose application server the demo plays.
    Bmsc,
    /// The participating function, whose MCPTT server the demo plays.
    Participating,
}

impl Role {
    /// The least time for which its demo shows all that it is to.
    pub fn shortest(self) -> Duration {
        match self {
            Self::Bmsc => Duration::ZERO,
            Self::Participating => Duration::from_secs(4),
        }
    }
}

/// How to run the demo.
#[derive(Debug, Clone)]
pub struct Options {
    /// The `mbms` binary.
    pub program: PathBuf,
    /// Which demo.
    pub role: Role,
    /// By default XDP where we have the rights, else sockets.
    pub io: Option<Io>,
    /// How long the voice plays.
    pub duration: Duration,
    /// A folder for the captures, configurations and logs.
    pub keep: Option<PathBuf>,
}

/// What the demo tells while it runs.
#[derive(Debug, Clone, Copy)]
pub enum Progress<'a> {
    /// A step is done.
    Step(&'a str),
    /// So much of the voice has been played.
    Played {
        /// The time.
        elapsed: Duration,
        /// The packets.
        packets: usize,
    },
}

/// Runs the demo. It ends early, with an error, once `stop` is set. Either way no process,
/// namespace or file is left, except in [`Options::keep`].
pub fn run(
    options: &Options,
    stop: &AtomicBool,
    mut tell: impl FnMut(Progress<'_>),
) -> Result<Summary> {
    let (network, io, words) = Network::build(options.io)?;
    tell(Progress::Step(&words));
    let keep = options.keep.as_deref();
    let mut keeper = keep
        .map(|folder| Keeper::new(folder, &network, options.role))
        .transpose()?;

    let mut chain = Chain::new(&options.program, &network, keep, stop)?;
    let bmsc = chain.start(io)?;
    let status = chain.status(BMSC)?;
    tell(Progress::Step(&format!(
        "Started the BM-SC and the gateway, each with a data plane on {}",
        summary::describe_backend(&status)
    )));

    if options.role == Role::Participating {
        return participating::run(options, &network, (&mut chain, io, bmsc), keeper, tell);
    }

    let server = ApplicationServer::set_up(&network, bmsc)?;
    tell(Progress::Step(&format!(
        "Activated {GROUPS} bearers with ROHC over MB2-C and SGmb; the first takes MB2-U at {}",
        server.first_destination()
    )));
    let groups = chain.m1_groups()?;
    chain.start_receiver(RECEIVER, &groups, &[])?;
    if let Some(keeper) = &mut keeper {
        keeper.listen_to_m1(&network, &groups)?;
    }
    tell(Progress::Step("Joined their M1 groups with mbms receive"));

    let sent = server.play(options.duration, |elapsed, packets| {
        tell(Progress::Played { elapsed, packets });
        chain.ensure_running()
    })?;
    chain.wait_for_packets(RECEIVER, sent.len())?;
    let (restored, report) = chain.collect(RECEIVER)?;
    let dropped = chain.dropped()?;
    server
        .tear_down()
        .context("cannot deactivate the bearers")?;
    chain.stop()?;
    if let Some(keeper) = keeper {
        keeper.finish(&sent, true)?;
    }
    Summary::new(&status, &sent, &restored, &[&report], dropped)
}
