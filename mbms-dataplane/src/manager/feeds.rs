//! Brings a flow's feeds in line with it. A feed is known by its address, and is left alone unless
//! it changes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

use mbms_api::{Feed, Flow, Input};
use socket2::Socket;

use super::{Entry, Manager};
use crate::tally::FeedTally;
use crate::worker::Command;

pub(super) struct FeedEntry {
    slot: u32,
    pub(super) tally: Arc<FeedTally>,
    pub(super) listener: Arc<Socket>,
}

/// The inputs of those feeds that the `earlier` flow did not have.
pub(super) fn new_feeds<'a>(flow: &'a Flow, earlier: Option<&Entry>) -> Vec<&'a Input> {
    let known = earlier.iter().flat_map(|earlier| &earlier.flow.feeds);
    let known: BTreeSet<_> = known.map(|feed| feed.input.address).collect();
    let inputs = flow.feeds.iter().map(|feed| &feed.input);
    inputs
        .filter(|input| !known.contains(&input.address))
        .collect()
}

impl Manager {
    /// `listeners` has a socket for each of the [`new_feeds`].
    pub(super) fn put_feeds(
        &mut self,
        entry: &mut Entry,
        earlier: Option<Entry>,
        mut listeners: BTreeMap<SocketAddr, Arc<Socket>>,
    ) {
        let (old_flow, old_entries) = earlier.map(|old| (old.flow, old.feeds)).unzip();
        let mut old: BTreeMap<_, _> = (old_flow.iter().flat_map(|flow| &flow.feeds))
            .zip(old_entries.into_iter().flatten())
            .map(|(feed, held)| (feed.input.address, (feed, held)))
            .collect();
        let seat = &mut self.seats[entry.worker];
        for feed in &entry.flow.feeds {
            let address = feed.input.address;
            let (before, held) = old.remove(&address).unzip();
            let held = held.unwrap_or_else(|| FeedEntry {
                slot: seat.occupy(None),
                tally: Arc::default(),
                listener: listeners.remove(&address).expect("a new feed has a socket"),
            });
            let slot = held.slot;
            if before != Some(feed) {
                seat.send(Command::PutFeed {
                    slot,
                    flow: entry.slot,
                    feed: Box::new(feed.clone()),
                    tally: Arc::clone(&held.tally),
                });
            }
            if before.is_none() {
                self.inputs.insert((address, None));
                let socket = Arc::clone(&held.listener);
                seat.send(Command::Listen { slot, socket });
            }
            entry.feeds.push(held);
        }
        for (feed, held) in old.into_values() {
            self.remove_feed(entry.worker, feed, held);
        }
    }

    pub(super) fn remove_feed(&mut self, worker: usize, feed: &Feed, held: FeedEntry) {
        self.release_input(&feed.input);
        self.seats[worker].vacate(held.slot);
        self.retiring.push((held.listener, None));
    }
}
