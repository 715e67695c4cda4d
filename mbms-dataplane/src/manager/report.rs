//! Status, from counters that are read while the workers run.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use mbms_api::{FlowStatus, Name, Status, WorkerStatus};

use super::{Entry, Manager};
use crate::io::socket::kernel_drops;
use crate::routing::Path;
use crate::tally::{DropReason, Tally};

impl Entry {
    fn add_to(&self, sum: &Tally) {
        sum.absorb(&self.tally);
        let feeds = self.feeds.iter().map(|feed| &feed.listener);
        for listener in feeds.chain([&self.listener]) {
            sum.refuse(DropReason::SocketOverflow, kernel_drops(listener));
        }
    }
}

impl Manager {
    pub(crate) fn status(&self) -> Status {
        let sum = Tally::default();
        sum.absorb(&self.retired);
        self.tables
            .values()
            .flat_map(BTreeMap::values)
            .for_each(|entry| entry.add_to(&sum));
        self.seats
            .iter()
            .for_each(|seat| sum.absorb(&seat.worker.tally.flowless));
        self.xdp.iter().for_each(|xdp| xdp.host.add_drops_to(&sum));

        let workers = self.seats.iter().map(|seat| {
            let mut status = WorkerStatus::default();
            (status.cpu, status.flows) = (seat.worker.cpu, seat.flows);
            status.busy_ns = seat.worker.tally.busy_ns.get();
            (status.received, status.batches) = (
                seat.worker.tally.received.get(),
                seat.worker.tally.batches.get(),
            );
            status
        });
        let mut status = self.fixed.clone();
        status.workers = workers.collect();
        status.flows = self.tables.values().map(BTreeMap::len).sum();
        status.standing_by = self.is_standing_by.load(Relaxed);
        let tables = self.tables.iter();
        status.tables = (tables.map(|(name, flows)| (name.clone(), flows.len()))).collect();
        status.frames_leaked = crate::frame::leaked();
        status.clock_steps = self.clock.steps();
        status.counters = sum.report();
        status
    }

    pub(crate) fn flows(&self, table: &Name) -> BTreeMap<Name, FlowStatus> {
        let nanos = self.clock.now().nanos;
        let describe = |(name, entry): (&Name, &Entry)| {
            let sum = Tally::default();
            entry.add_to(&sum);
            let mut status = FlowStatus::new((*entry.flow).clone(), entry.worker, sum.report());
            status.feeds = (entry.feeds.iter().map(|feed| feed.tally.report(nanos))).collect();
            if let Path::Blocked(reason) = &entry.path {
                status.blocked = Some(reason.clone());
            }
            (name.clone(), status)
        };
        self.tables
            .get(table)
            .into_iter()
            .flatten()
            .map(describe)
            .collect()
    }
}
