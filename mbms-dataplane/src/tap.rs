//! A worker's side of the taps. It copies what a tap asks for into a bounded queue, and never
//! waits for the reader. Without a tap, the packet path only asks [`Taps::is_on`].

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use crossbeam_queue::ArrayQueue;
use mbms_api::TappedDatagram;
use mbms_rohc::Compressed;

use crate::frame::Packet;
use crate::io::{Kind, Outcome};
use crate::tally::DropReason;

/// Enough for a closing PDU of each of the most flows that one worker usually has.
const QUEUE_LEN: usize = 16_384;

/// What a worker saw of one packet.
#[derive(Clone)]
pub(crate) struct Sighting {
    pub(crate) time: SystemTime,
    pub(crate) worker: usize,
    /// That of its flow.
    pub(crate) slot: u32,
    kind: Kind,
    pub(crate) input: Option<TappedDatagram>,
    pub(crate) rohc: Option<Compressed>,
    /// The UDP payload.
    pub(crate) output: Option<Vec<u8>>,
    pub(crate) outcome: Outcome,
}

/// One open tap. Workers let go of it when its reader does.
pub(crate) struct Sink {
    /// The slot of the only flow of interest. Only that flow's worker is given the sink then.
    slot: Option<u32>,
    drops_only: bool,
    closings: bool,
    pub(crate) queue: ArrayQueue<Sighting>,
    pub(crate) missed: AtomicU64,
}

impl Sink {
    pub(crate) fn new(slot: Option<u32>, drops_only: bool, closings: bool) -> Self {
        Self {
            slot,
            drops_only,
            closings,
            queue: ArrayQueue::new(QUEUE_LEN),
            missed: AtomicU64::new(0),
        }
    }

    fn watches(&self, slot: u32, kind: Kind) -> bool {
        self.slot.is_none_or(|own| own == slot) && (kind == Kind::Data || self.closings)
    }
}

pub(crate) struct Taps {
    worker: usize,
    sinks: Vec<Weak<Sink>>,
    /// The packets that are under way, by their frame.
    open: HashMap<usize, Sighting>,
}

impl Taps {
    pub(crate) fn new(worker: usize) -> Self {
        Self {
            worker,
            sinks: Vec::new(),
            open: HashMap::new(),
        }
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        !self.sinks.is_empty()
    }

    pub(crate) fn add(&mut self, sink: &Arc<Sink>) {
        self.sinks.push(Arc::downgrade(sink));
    }

    #[cold]
    pub(crate) fn begin_turn(&mut self) {
        self.sinks.retain(|sink| sink.strong_count() > 0);
        if !self.is_on() {
            self.open = HashMap::new();
        }
    }

    fn sinks(&self) -> impl Iterator<Item = Arc<Sink>> {
        self.sinks.iter().filter_map(Weak::upgrade)
    }

    /// `None` if no tap cares.
    fn sight(&self, slot: u32, kind: Kind) -> Option<Sighting> {
        (self.sinks().any(|sink| sink.watches(slot, kind))).then(|| Sighting {
            time: SystemTime::now(),
            worker: self.worker,
            slot,
            kind,
            input: None,
            rohc: None,
            output: None,
            outcome: Ok(()),
        })
    }

    /// `input` is the datagram's source, destination and payload.
    pub(crate) fn arrived(
        &mut self,
        packet: &Packet,
        slot: u32,
        input: Option<(SocketAddr, SocketAddr, &[u8])>,
    ) {
        let Some(mut sighting) = self.sight(slot, Kind::Data) else {
            return;
        };
        sighting.input = input.map(|(source, destination, payload)| TappedDatagram {
            source,
            destination,
            payload: payload.to_vec(),
        });
        self.open.insert(packet.frame.id(), sighting);
    }

    #[cold]
    pub(crate) fn compressed(&mut self, packet: &Packet, compressed: Compressed) {
        if let Some(sighting) = self.open.get_mut(&packet.frame.id()) {
            sighting.rohc = Some(compressed);
        }
    }

    /// Takes what is known of a packet. There is nothing of one that came before the tap did.
    pub(crate) fn forget(&mut self, packet: &Packet) -> Option<Sighting> {
        self.is_on()
            .then(|| self.open.remove(&packet.frame.id()))
            .flatten()
    }

    pub(crate) fn dropped(&mut self, packet: &Packet, reason: DropReason) {
        let sighting = self.forget(packet);
        self.publish(sighting, Err(reason));
    }

    /// A finished UDP payload, whose outcome is then for [`Self::publish`].
    #[inline]
    pub(crate) fn leaving(&mut self, packet: &Packet, kind: Kind) -> Option<Sighting> {
        let mut sighting = match kind {
            _ if !self.is_on() => None,
            Kind::Data => self.forget(packet),
            _ => self.sight(packet.slot, kind),
        }?;
        sighting.output = Some(packet.bytes().to_vec());
        Some(sighting)
    }

    /// The back end could not send a packet that it had taken, and that has been published.
    #[cold]
    pub(crate) fn failed(&mut self, slot: u32, kind: Kind, reason: DropReason) {
        self.publish(self.sight(slot, kind), Err(reason));
    }

    #[inline]
    pub(crate) fn publish(&self, sighting: Option<Sighting>, outcome: Outcome) {
        let Some(mut sighting) = sighting else {
            return;
        };
        sighting.outcome = outcome;
        for sink in self.sinks() {
            let is_wanted = sink.watches(sighting.slot, sighting.kind)
                && (outcome.is_err() || !sink.drops_only);
            if is_wanted && sink.queue.push(sighting.clone()).is_err() {
                sink.missed.fetch_add(1, Ordering::Relaxed);
            }
        }
    }
}
