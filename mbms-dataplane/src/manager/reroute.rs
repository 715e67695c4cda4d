//! Keeps the flows' next hops in step with the kernel's tables.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use anyhow::bail;
use mbms_api::Flow;
use mbms_wire::Template;
use socket2::Socket;

use super::Manager;
use super::placement::Seat;
use crate::io::socket::Senders;
use crate::pipeline::Route;
use crate::routing::{News, Path};
use crate::worker::Command;

pub(super) fn route_for(
    path: &Path,
    flow: &Flow,
    listener: &Arc<Socket>,
    senders: &mut Senders,
) -> io::Result<Route> {
    Ok(match *path {
        Path::Link {
            port,
            mtu,
            ref envelope,
        } => Route::Link {
            template: Template::new(envelope).ok_or(io::ErrorKind::InvalidInput)?,
            port,
            mtu,
        },
        Path::Kernel => Route::Socket(senders.route(flow, listener)?),
        Path::Blocked(_) => Route::Blocked,
    })
}

impl Manager {
    /// Updates the packet rates by which new flows are placed.
    pub(crate) fn measure_load(&mut self) {
        self.seats.iter_mut().for_each(Seat::measure);
    }

    /// Resolves every flow again if `news` concerns one, or in any case if `is_due`: neighbour
    /// entries age without notice. Fails if the data plane cannot go on.
    pub(crate) fn reroute(&mut self, news: &News, is_due: bool) -> anyhow::Result<()> {
        let Some(xdp) = self
            .xdp
            .as_mut()
            .filter(|xdp| is_due || xdp.resolver.is_concerned(news))
        else {
            return Ok(());
        };
        if let Some(port) = (0..xdp.host.nics.len()).find(|&port| xdp.resolver.has_lost(port)) {
            bail!("{} has been removed", xdp.host.nics[port]);
        }
        xdp.resolver.begin_round(news);
        let (mut blocked, mut unblocked) = (BTreeMap::new(), 0);
        for entry in self.tables.values_mut().flat_map(BTreeMap::values_mut) {
            let mut path = xdp.resolver.resolve(&entry.flow);
            if path == entry.path {
                continue;
            }
            let seat = &mut self.seats[entry.worker];
            let route = route_for(&path, &entry.flow, &entry.listener, &mut seat.senders)
                .unwrap_or_else(|error| {
                    path = Path::Blocked(format!("cannot open a socket to send from: {error}"));
                    Route::Blocked
                });
            seat.send(Command::SetRoute {
                slot: entry.slot,
                route,
            });
            match (&entry.path, &path) {
                (Path::Blocked(_), Path::Blocked(_)) => {}
                (_, Path::Blocked(reason)) => *blocked.entry(reason.clone()).or_insert(0) += 1,
                (Path::Blocked(_), _) => unblocked += 1,
                _ => {}
            }
            entry.path = path;
        }
        self.barrier();

        const MOST_LINES: usize = 8;
        for (reason, flows) in blocked.iter().take(MOST_LINES) {
            tracing::warn!(flows, "cannot send: {reason}");
        }
        if unblocked > 0 {
            tracing::info!(flows = unblocked, "next hop found");
        }
        Ok(())
    }
}
