//! The subjects. One at a time has the interfaces.

use anyhow::{Context, Result, ensure};
use mbms_api::{Backend, InterfaceStatus};
use mbms_wire::ethernet::Mac;

use super::SHAPE;
use super::bare::BareXsk;
use super::baseline::Baseline;
use super::mmsg::Mmsg;
use crate::net::Site;
use crate::net::plane::Plane;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Subject {
    Xdp,
    BareXsk,
    Mmsg,
    Uring,
    MmsgOnOnePort,
}

impl Subject {
    /// The data plane comes first, since the bare forwarder takes its modes.
    pub(super) const ALL: [Self; 5] = [
        Self::Xdp,
        Self::BareXsk,
        Self::Mmsg,
        Self::Uring,
        Self::MmsgOnOnePort,
    ];

    /// How many ports its traffic goes to.
    pub(super) fn ports(self) -> usize {
        match self {
            Self::MmsgOnOnePort => 1,
            _ => SHAPE.bearers,
        }
    }
}

pub(super) enum Forwarder {
    Product(Box<Plane>),
    Baseline(Baseline),
}

/// Starts the subjects at one site.
pub(super) struct Starter<'a> {
    pub(super) site: &'a Site,
    pub(super) gateway: Mac,
    /// The data plane's on the input, once it has run on AF_XDP.
    pub(super) modes: Option<InterfaceStatus>,
}

impl Starter<'_> {
    pub(super) fn start(&mut self, subject: Subject) -> Result<Forwarder> {
        let site = self.site;
        let backend = match subject {
            Subject::Xdp => Backend::AfXdp,
            Subject::Uring => Backend::IoUring,
            Subject::BareXsk => {
                let modes = self.modes.as_ref().context("the data plane runs first")?;
                let bare = site.run(|| BareXsk::open(site, modes, self.gateway))?;
                return Ok(Forwarder::Baseline(Baseline::start(bare, site.cpu)));
            }
            Subject::Mmsg | Subject::MmsgOnOnePort => {
                // An io_uring lets go of its sockets some time after its process has ended.
                let open = || site.run(|| Mmsg::open(site, subject.ports()));
                let is_in_use = |error: &anyhow::Error| {
                    let kind = error.downcast_ref().map(std::io::Error::kind);
                    kind == Some(std::io::ErrorKind::AddrInUse)
                };
                let attempt = || Some(open()).filter(|it| !it.as_ref().is_err_and(is_in_use));
                let mmsg = mbms_lab::wait_until("the bearers' ports to be free", attempt)??;
                return Ok(Forwarder::Baseline(Baseline::start(mmsg, site.cpu)));
            }
        };
        let plane = Plane::start(site, backend)?;
        plane.carry(site, SHAPE)?;
        let modes = plane.status()?.interfaces.into_iter().next();
        self.modes = modes.or(self.modes.take());
        Ok(Forwarder::Product(Box::new(plane)))
    }
}

impl Forwarder {
    /// By its own count.
    pub(super) fn forwarded(&self) -> Result<u64> {
        Ok(match self {
            Self::Product(plane) => plane.status()?.counters.sent,
            Self::Baseline(baseline) => baseline.forwarded(),
        })
    }

    /// Fails if the data plane has dropped a packet for another reason than overload.
    pub(super) fn finish(self) -> Result<()> {
        const OVERLOAD: [&str; 4] = ["rx_no_frame", "rx_ring_full", "socket_overflow", "tx_full"];
        if let Self::Product(plane) = self {
            let dropped = plane.settled(0)?.dropped;
            let is_overload = |reason: &String| OVERLOAD.contains(&reason.as_str());
            ensure!(dropped.keys().all(is_overload), "it dropped {dropped:?}");
        }
        Ok(())
    }
}
