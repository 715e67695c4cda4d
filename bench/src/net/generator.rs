//! Sends prepared frames through AF_XDP, the cheapest way onto a veth.

use std::time::{Duration, Instant};

use anyhow::Result;
use mbms_api::CopyMode;
use mbms_lab::Link;
use mbms_wire::ethernet::Mac;

use super::sys::Mapping;
use super::xsk::{self, Frames, RING_SIZE, Xsk};
use crate::traffic::{Addresses, Framer, Shape, Traffic};

/// What the kernel sends in one call.
pub(crate) const BURST: usize = 32;
/// After a stall of the generator, no more than this is made up for at once.
const MOST_BEHIND: Duration = Duration::from_micros(500);

/// MB2-U frames that lie in a row, played in a loop.
pub(crate) struct Script {
    octets: Vec<u8>,
    starts: Vec<usize>,
}

impl Script {
    /// The first `ticks` of the traffic. The bearers are folded onto the first `ports` ports.
    pub(crate) fn of(
        shape: Shape,
        ticks: usize,
        ports: usize,
        addresses: &Addresses,
        to: Mac,
    ) -> Self {
        let (mut traffic, mut framer) = (Traffic::new(shape), Framer::new(addresses, ports, to));
        let (mut octets, mut starts) = (Vec::new(), vec![0]);
        for (bearer, packet) in (0..ticks).flat_map(|_| traffic.next_tick()) {
            octets.extend_from_slice(framer.frame(bearer % ports, packet));
            starts.push(octets.len());
        }
        Self { octets, starts }
    }

    pub(crate) fn len(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    pub(crate) fn frame(&self, index: usize) -> &[u8] {
        let index = index % self.len();
        &self.octets[self.starts[index]..self.starts[index + 1]]
    }
}

pub(crate) struct Generator {
    xsk: Xsk,
    umem: Mapping,
    free: Vec<u64>,
}

impl Generator {
    pub(crate) fn open(link: &Link) -> Result<Self> {
        let (umem, free) = xsk::umem(RING_SIZE)?;
        let bind = || Xsk::bind(link.index(), 0, Frames::Own(&umem, CopyMode::Copy));
        let xsk = link.namespace().run(bind)?;
        Ok(Self { xsk, umem, free })
    }

    /// Returns when the frames are on the wire.
    #[inline]
    pub(crate) fn send<'a>(&mut self, frames: impl IntoIterator<Item = &'a [u8]>) {
        let mut frames = frames.into_iter().peekable();
        while frames.peek().is_some() || self.xsk.tx.queued() > 0 {
            let burst = frames.by_ref().take(BURST.min(self.free.len()));
            self.xsk.tx.produce(burst.map(|frame| {
                let offset = self.free.pop().expect("no more are taken than are free");
                (self.umem.part(offset as usize, frame.len())).copy_from_slice(frame);
                [offset, frame.len() as u64]
            }));
            self.xsk.send(&mut self.free);
        }
    }

    /// Sends the script's frames `range`, each when it is due at `rate`, or as fast as it can.
    /// `before` is told the size of each burst as it is about to go.
    pub(crate) fn pace(
        &mut self,
        script: &Script,
        range: std::ops::Range<usize>,
        rate: f64,
        mut before: impl FnMut(usize),
    ) {
        let (start, mut due, mut next) = (Instant::now(), 0.0_f64, range.start);
        while next < range.end {
            let now = start.elapsed().as_secs_f64();
            if now < due {
                continue;
            }
            due = due.max(now - MOST_BEHIND.as_secs_f64());
            let count = ((1.0 + (now - due) * rate) as usize).min(BURST.min(range.end - next));
            before(count);
            self.send((next..next + count).map(|index| script.frame(index)));
            (due, next) = (due + count as f64 / rate, next + count);
        }
    }
}
