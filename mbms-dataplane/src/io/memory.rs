//! A worker's pipeline on rings in memory, with the caller as NIC and clock: for tests and
//! benchmarks.

use std::collections::VecDeque;
use std::sync::Arc;

use mbms_api::{Counters, Feed, Flow};
use mbms_wire::{Envelope, Simd, Template};

use super::socket::SocketRoute;
use super::{Arrivals, Io, Kind, Outcome};
use crate::clock::Now;
use crate::config::{Config, Want};
use crate::frame::{FRAME_LEN, HEADROOM, Packet, Umem};
use crate::pipeline::{Egress, NO_SLOT, Pipeline, Route};
use crate::pool::Pool;
use crate::tally::Tally;

const MTU: u16 = 1500;

struct Rings {
    rx: VecDeque<Packet>,
    tx: Vec<Packet>,
    unsettled: Vec<(u32, Kind)>,
}

impl Io for Rings {
    #[inline]
    fn receive(&mut self, arrivals: &mut Arrivals, _: &mut Pool) {
        let count = self.rx.len().min(arrivals.limit);
        let next = |_| self.rx.pop_front().expect("it was counted");
        arrivals.frames.extend((0..count).map(next));
    }

    fn send_datagram(&mut self, _: &Arc<SocketRoute>, _: Packet, _: Kind) {
        unreachable!("a rig makes no socket routes");
    }

    #[inline(always)]
    fn send_frame(&mut self, _: u16, packet: Packet, kind: Kind) {
        self.unsettled.push((packet.slot, kind));
        self.tx.push(packet);
    }

    #[inline]
    fn room(&self, _: u16) -> usize {
        self.tx.capacity() - self.tx.len()
    }

    #[inline]
    fn flush(&mut self, _: &mut Pool, mut settle: impl FnMut(u32, Kind, Outcome)) {
        self.unsettled
            .drain(..)
            .for_each(|(slot, kind)| settle(slot, kind, Ok(())));
    }
}

/// One worker without a thread or a kernel. Its frames are never unmapped.
pub struct Rig {
    pipeline: Pipeline<Rings>,
    tallies: Vec<Arc<Tally>>,
    arrivals: Arrivals,
    frames: usize,
}

impl Rig {
    /// A worker with at least `frames` frames, and rings that can hold them all. `simd` also turns
    /// the compressor's vector code on or off.
    pub fn new(frames: usize, simd: Simd) -> anyhow::Result<Self> {
        Self::with_config(frames, simd, &Config::default())
    }

    /// The same with the batch size and ROHC settings of `config`.
    pub fn with_config(frames: usize, simd: Simd, config: &Config) -> anyhow::Result<Self> {
        let (_, frames) = Umem::map(frames, Want::Prefer)?;
        let count = frames.len();
        let rings = Rings {
            rx: VecDeque::with_capacity(count),
            tx: Vec::with_capacity(count),
            unsettled: Vec::with_capacity(count),
        };
        let mut rohc = config.rohc.for_compressor();
        rohc.vector = simd.is_vector();
        let egress = Egress::new(rings, Pool::new(frames), simd, 0, 1);
        Ok(Self {
            pipeline: Pipeline::new(egress, rohc, config.batch),
            tallies: Vec::new(),
            arrivals: Arrivals::new(config.batch),
            frames: count,
        })
    }

    /// Adds a flow or changes the one in `slot`. Slots should be small numbers. It is sent from
    /// its output's source address, or else its input's address, over a link with an MTU of 1500.
    pub fn put(&mut self, slot: u32, flow: &Flow, now: Now) -> anyhow::Result<()> {
        flow.validate()?;
        let output = &flow.output;
        let source = output.source.unwrap_or(flow.input.address.ip());
        let template = Template::new(&Envelope {
            source_mac: [2, 0, 0, 0, 0, 1],
            destination_mac: [2, 0, 0, 0, 0, 2],
            vlan: None,
            source: (
                source,
                output.source_port.unwrap_or(flow.input.address.port()),
            )
                .into(),
            destination: output.destination,
            dscp: output.dscp,
            ttl: output.ttl,
        });
        let template =
            template.ok_or_else(|| anyhow::anyhow!("the output needs a source address"))?;
        self.tallies
            .resize_with(self.tallies.len().max(slot as usize + 1), Arc::default);
        let tally = Arc::clone(&self.tallies[slot as usize]);
        self.pipeline.put(
            slot,
            flow,
            tally,
            Route::Link {
                template,
                port: 0,
                mtu: MTU,
            },
            now,
        );
        Ok(())
    }

    /// Adds a feed to the flow in the slot `flow`, or changes the one in `slot`. [`Self::put`] does
    /// not look at a flow's feeds.
    pub fn put_feed(&mut self, slot: u32, flow: u32, feed: &Feed) {
        self.pipeline.put_feed(slot, flow, feed, Arc::default());
    }

    /// Stops sending, or takes over, as one of a pair.
    pub fn stand_by(&mut self, is_standing_by: bool, now: Now) {
        self.pipeline.stand_by(is_standing_by, now);
    }

    /// Takes the flow's next hop away until it is put again.
    pub fn block(&mut self, slot: u32, now: Now) {
        self.pipeline.set_route(slot, Route::Blocked, now);
    }

    /// Removes a flow or a feed.
    pub fn remove(&mut self, slot: u32, now: Now) {
        self.pipeline.remove(slot, now);
    }

    /// Puts an Ethernet frame on the receive ring, unless it is too long or no frame is free.
    pub fn inject(&mut self, bytes: &[u8]) -> bool {
        let egress = &mut self.pipeline.egress;
        let fits = HEADROOM + bytes.len() <= FRAME_LEN;
        let Some(mut frame) = fits.then(|| egress.pool.take()).flatten() else {
            return false;
        };
        frame.bytes_mut()[HEADROOM..][..bytes.len()].copy_from_slice(bytes);
        egress
            .io
            .rx
            .push_back(Packet::new(frame, bytes.len(), NO_SLOT));
        true
    }

    /// One round of the worker's loop. Returns how many frames it took from the receive ring.
    pub fn turn(&mut self, now: Now) -> usize {
        self.pipeline.turn(now)
    }

    /// Goes round until a worker would sleep.
    pub fn run(&mut self, now: Now) {
        while self.turn(now) > 0 || self.pipeline.deadline().is_some_and(|due| due <= now.nanos) {}
    }

    /// Like [`Self::turn`] on the same rings, but with `edit` in place of the pipeline: a baseline.
    #[inline]
    pub fn turn_with(&mut self, mut edit: impl FnMut(&mut [u8])) -> usize {
        let Egress { io, pool, .. } = &mut self.pipeline.egress;
        io.receive(&mut self.arrivals, pool);
        let arrived = self.arrivals.frames.len();
        for mut packet in self.arrivals.frames.drain(..) {
            let (bytes, start) = packet.with_headroom();
            edit(&mut bytes[start..]);
            io.send_frame(0, packet, Kind::Data);
        }
        io.flush(pool, |_, _, _| {});
        arrived
    }

    /// Empties the transmit ring, showing each frame in order.
    pub fn drain(&mut self, mut inspect: impl FnMut(&[u8])) {
        let Egress { io, pool, .. } = &mut self.pipeline.egress;
        for packet in io.tx.drain(..) {
            inspect(packet.bytes());
            pool.give(packet.frame);
        }
    }

    /// The counters of all flows there have been, and of packets without one.
    pub fn counters(&self) -> Counters {
        let sum = Tally::default();
        self.tallies.iter().for_each(|tally| sum.absorb(tally));
        sum.absorb(&self.pipeline.tally.flowless);
        sum.report()
    }

    /// The frames that are not free: on a ring, waiting for a next hop, or leaked.
    pub fn frames_in_use(&self) -> usize {
        self.frames - self.pipeline.egress.pool.available()
    }
}
