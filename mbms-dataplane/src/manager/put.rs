//! Adds or changes one flow. Everything that can fail comes before anything is changed.

use std::io;
use std::sync::Arc;

use mbms_api::{Flow, FlowName, Input, Name, Refusal, RefusalCode};
use socket2::Socket;

use super::feeds::new_feeds;
use super::reroute::route_for;
use super::{Entry, Manager};
use crate::io::socket::open_listener;
use crate::retry::while_busy_until;
use crate::routing::Path;
use crate::worker::Command;

impl Manager {
    pub(super) fn put(&mut self, table: &Name, name: &Name, flow: Flow) -> Result<(), Refusal> {
        flow.validate()
            .map_err(|error| Refusal::new(RefusalCode::Invalid, error.to_string()))?;
        let earlier = self.tables.get(table).and_then(|flows| flows.get(name));
        if earlier.is_some_and(|earlier| *earlier.flow == flow) {
            return Ok(());
        }
        let new_feeds = new_feeds(&flow, earlier);
        if self.inputs.len() + usize::from(earlier.is_none()) + new_feeds.len() > self.max_flows {
            let message = format!(
                "the limit of {} flows is reached (dataplane.max_flows)",
                self.max_flows
            );
            return Err(Refusal::new(RefusalCode::Full, message));
        }

        let listener = self.listener_for(&flow.input, earlier)?;
        let feed_listeners = (new_feeds.iter())
            .map(|input| Ok((input.address, self.listener_for(input, None)?)))
            .collect::<Result<_, _>>()?;
        let least_loaded = || {
            (0..self.seats.len())
                .min_by_key(|&index| self.seats[index].load())
                .unwrap_or(0)
        };
        let worker = earlier.map_or_else(least_loaded, |earlier| earlier.worker);
        let path = self
            .xdp
            .as_mut()
            .map_or(Path::Kernel, |xdp| xdp.resolver.resolve(&flow));
        let route = route_for(&path, &flow, &listener, &mut self.seats[worker].senders).map_err(
            |error| {
                host_refusal(
                    &format!("cannot send to {}", flow.output.destination),
                    &error,
                )
            },
        )?;

        // A packet that XDP redirects before the worker has the flow is counted as `no_flow`; nobody
        // may send until we have answered.
        if let Some(xdp) = &mut self.xdp {
            let classifier = &mut xdp.host.classifier;
            // The flow's own input comes last, since it alone can replace another key.
            let mut inputs = (flow.feeds.iter().map(|feed| &feed.input)).chain([&flow.input]);
            if let Err(error) = inputs.try_for_each(|input| classifier.put(input, worker)) {
                new_feeds.iter().for_each(|input| classifier.remove(input));
                let message = format!("cannot program XDP: {error:#}");
                return Err(Refusal::new(RefusalCode::Host, message));
            }
        }

        let flow = Arc::new(flow);
        let earlier = self
            .tables
            .get_mut(table)
            .and_then(|flows| flows.remove(name));
        let (slot, tally) = match &earlier {
            Some(earlier) => (earlier.slot, Arc::clone(&earlier.tally)),
            None => {
                let (table, name) = (table.clone(), name.clone());
                let slot = self.seats[worker].occupy(Some(FlowName { table, name }));
                (slot, Arc::default())
            }
        };
        if let Some(earlier) = earlier
            .as_ref()
            .filter(|earlier| !same_match(&earlier.flow.input, &flow.input))
        {
            self.release_input(&earlier.flow.input);
        }
        self.inputs
            .insert((flow.input.address, flow.input.source_port));

        let seat = &mut self.seats[worker];
        seat.send(Command::Put {
            slot,
            flow: Arc::clone(&flow),
            tally: Arc::clone(&tally),
            route,
        });
        let earlier_listener = earlier.as_ref().map(|old| Arc::clone(&old.listener));
        if !earlier_listener
            .as_ref()
            .is_some_and(|earlier| Arc::ptr_eq(earlier, &listener))
        {
            seat.send(Command::Listen {
                slot,
                socket: Arc::clone(&listener),
            });
            self.retiring
                .extend(earlier_listener.map(|listener| (listener, None)));
        }
        let mut entry = Entry {
            flow,
            worker,
            slot,
            tally,
            listener,
            path,
            feeds: Vec::new(),
        };
        self.put_feeds(&mut entry, earlier, feed_listeners);
        self.tables
            .entry(table.clone())
            .or_default()
            .insert(name.clone(), entry);
        Ok(())
    }

    /// A socket for `input`: that of the `earlier` flow if it still serves.
    fn listener_for(&self, input: &Input, earlier: Option<&Entry>) -> Result<Arc<Socket>, Refusal> {
        let address = input.address;
        // A group's membership names the senders, so it must be made anew when they change.
        let serves = |earlier: &Input| {
            earlier == input || (earlier.address == address && !address.ip().is_multicast())
        };
        if let Some(earlier) = earlier.filter(|earlier| serves(&earlier.flow.input)) {
            return Ok(Arc::clone(&earlier.listener));
        }
        let own =
            earlier.map(|earlier| (earlier.flow.input.address, earlier.flow.input.source_port));
        let is_others = |key: &(_, _)| Some(*key) != own && self.inputs.contains(key);
        let overlaps = match input.source_port {
            Some(_) => is_others(&(address, None)) || is_others(&(address, input.source_port)),
            None => self
                .inputs
                .range((address, None)..=(address, Some(u16::MAX)))
                .any(is_others),
        };
        if overlaps {
            return Err(Refusal::new(
                RefusalCode::AddressInUse,
                format!("another flow receives on {address}"),
            ));
        }
        let is_in_use = |error: &io::Error| error.kind() == io::ErrorKind::AddrInUse;
        let shares_port = (self.seats.iter()).any(|seat| seat.senders.use_port(address.port()));
        let open = || open_listener(input, &self.shared_addresses, shares_port);
        match while_busy_until(self.ports_released_by, open, is_in_use) {
            Ok(socket) => Ok(Arc::new(socket)),
            Err(error) if is_in_use(&error) => Err(Refusal::new(
                RefusalCode::AddressInUse,
                format!("another socket is bound to {address}"),
            )),
            Err(error) => Err(host_refusal(
                &format!("cannot receive on {address}"),
                &error,
            )),
        }
    }
}

fn same_match(a: &Input, b: &Input) -> bool {
    (a.address, a.source_port) == (b.address, b.source_port)
}

fn host_refusal(what: &str, error: &io::Error) -> Refusal {
    let advice = match error.raw_os_error() {
        Some(libc::EMFILE) => "; each flow needs a descriptor, so raise the limit (ulimit -n)",
        Some(libc::EADDRNOTAVAIL) => "; the address must be one of this host's",
        Some(libc::ENODEV) => "; a group needs a route, or the name of an interface that exists",
        Some(libc::EACCES) => "; ports below 1024 need CAP_NET_BIND_SERVICE",
        _ => "",
    };
    Refusal::new(RefusalCode::Host, format!("{what}: {error}{advice}"))
}
