//! The flow tables, away from the packet path: decides which worker owns a flow, opens its sockets,
//! finds its next hop, and tells the worker and the classifier.

mod feeds;
mod pair;
mod placement;
mod put;
mod report;
mod reroute;
mod tap;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use mbms_api::{Changes, Flow, Input, Name, Outcome, Status};
use socket2::Socket;

use self::feeds::FeedEntry;
use self::placement::Seat;
use crate::clock::Clock;
use crate::config::Config;
use crate::io::socket::{drain, kernel_drops};
use crate::io::xdp::XdpHost;
use crate::retry::RELEASE_TIME;
use crate::routing::{Path, Resolver};
use crate::tally::{DropReason, Tally};
use crate::worker::Worker;

struct Entry {
    flow: Arc<Flow>,
    worker: usize,
    slot: u32,
    tally: Arc<Tally>,
    listener: Arc<Socket>,
    path: Path,
    /// One for each of the flow's feeds.
    feeds: Vec<FeedEntry>,
}

pub(crate) struct Xdp {
    pub(crate) host: XdpHost,
    pub(crate) resolver: Resolver,
}

pub(crate) struct Manager {
    tables: BTreeMap<Name, BTreeMap<Name, Entry>>,
    /// The address and source port of every flow and feed.
    inputs: BTreeSet<(SocketAddr, Option<u16>)>,
    max_flows: usize,
    shared_addresses: Arc<[IpAddr]>,
    pub(crate) is_standing_by: Arc<AtomicBool>,
    seats: Vec<Seat>,
    xdp: Option<Xdp>,
    clock: Arc<Clock>,
    /// The part of the status that never changes.
    fixed: Status,
    /// The counts of flows and sockets that are gone.
    retired: Tally,
    /// What a worker may still be using, until the next barrier.
    retiring: Vec<(Arc<Socket>, Option<Arc<Tally>>)>,
    /// Until then a port that is in use may be our predecessor's.
    ports_released_by: Instant,
}

impl Manager {
    pub(crate) fn new(
        workers: &[Worker],
        xdp: Option<Xdp>,
        clock: Arc<Clock>,
        config: &Config,
        fixed: Status,
    ) -> Self {
        let shared_addresses: Arc<[IpAddr]> = config.shared_addresses.as_slice().into();
        let seat = |worker: &Worker| Seat::new(worker.clone(), Arc::clone(&shared_addresses));
        Self {
            tables: BTreeMap::new(),
            inputs: BTreeSet::new(),
            max_flows: config.max_flows,
            seats: workers.iter().map(seat).collect(),
            shared_addresses,
            is_standing_by: Arc::default(),
            xdp,
            clock,
            fixed,
            retired: Tally::default(),
            retiring: Vec::new(),
            ports_released_by: Instant::now() + RELEASE_TIME,
        }
    }

    /// Returns once the workers have applied the changes.
    pub(crate) fn change(&mut self, table: &Name, changes: Changes) -> Outcome {
        changes
            .delete
            .iter()
            .for_each(|name| self.delete(table, name));
        // The ports of the deleted flows are free only once their workers have let go.
        self.barrier();

        let mut outcome = Outcome::default();
        self.seats.iter_mut().for_each(Seat::measure);
        for (name, flow) in changes.put {
            if let Err(refusal) = self.put(table, &name, flow) {
                tracing::debug!("refused flow {table}/{name}: {refusal}");
                outcome.refused.insert(name, refusal);
            }
        }
        self.barrier();
        self.tables.retain(|_, flows| !flows.is_empty());
        outcome
    }

    pub(crate) fn replace(&mut self, table: &Name, flows: BTreeMap<Name, Flow>) -> Outcome {
        let present = self.tables.get(table).into_iter().flat_map(BTreeMap::keys);
        let mut changes = Changes::default();
        changes.delete = present
            .filter(|name| !flows.contains_key(name))
            .cloned()
            .collect();
        changes.put = flows;
        self.change(table, changes)
    }

    fn delete(&mut self, table: &Name, name: &Name) {
        let Some(entry) = self
            .tables
            .get_mut(table)
            .and_then(|flows| flows.remove(name))
        else {
            return;
        };
        for (feed, held) in entry.flow.feeds.iter().zip(entry.feeds) {
            self.remove_feed(entry.worker, feed, held);
        }
        self.release_input(&entry.flow.input);
        self.seats[entry.worker].vacate(entry.slot);
        self.retiring.push((entry.listener, Some(entry.tally)));
    }

    fn release_input(&mut self, input: &Input) {
        self.inputs.remove(&(input.address, input.source_port));
        self.xdp
            .iter_mut()
            .for_each(|xdp| xdp.host.classifier.remove(input));
    }

    /// Waits until the workers have applied all that they were sent. If one never does, the
    /// supervisor ends the process.
    fn barrier(&mut self) {
        let (done, all_done) = crossbeam_channel::bounded::<()>(0);
        self.seats.iter_mut().for_each(|seat| seat.confirm(&done));
        drop(done);
        _ = all_done.recv();

        for (listener, tally) in self.retiring.drain(..) {
            self.retired.refuse(DropReason::NoFlow, drain(&listener));
            self.retired
                .refuse(DropReason::SocketOverflow, kernel_drops(&listener));
            tally.iter().for_each(|tally| self.retired.absorb(tally));
        }
    }
}
