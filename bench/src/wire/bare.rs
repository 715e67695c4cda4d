//! The baseline on AF_XDP: it sets the MAC addresses, and sends the same frame on.

use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result};
use mbms_api::InterfaceStatus;
use mbms_wire::ethernet::Mac;
use nix::net::if_::if_nametoindex;
use nix::poll::{PollFd, PollFlags, poll};

use super::baseline::{BATCH, Forward, NAP_MS};
use crate::net::Site;
use crate::net::bpf::Program;
use crate::net::sys::Mapping;
use crate::net::xsk::{self, Frames, RING_SIZE, Xsk};

pub(super) struct BareXsk {
    _attachment: OwnedFd,
    /// One for each receive queue, and then the output's unless that is the first.
    sockets: Vec<Xsk>,
    queues: usize,
    output: usize,
    umem: Mapping,
    free: Vec<u64>,
    batch: Vec<[u64; 2]>,
    macs: [Mac; 2],
}

impl BareXsk {
    /// Takes the `modes` that the data plane has on the input.
    pub(super) fn open(site: &Site, modes: &InterfaceStatus, gateway: Mac) -> Result<Self> {
        let (input, output) = (
            if_nametoindex(&*site.input)?,
            if_nametoindex(&*site.output)?,
        );
        let queues = modes.queues as usize;
        let (umem, mut free) = xsk::umem((queues + 3) * RING_SIZE)?;
        let mut sockets: Vec<Xsk> = Vec::new();
        let ends = (0..modes.queues).map(|queue| (input, queue));
        for (ifindex, queue) in ends.chain((input != output).then_some((output, 0))) {
            let own = Frames::Own(&umem, modes.copy_mode);
            let frames = sockets.first().map_or(own, Frames::SharedWith);
            let mut xsk = Xsk::bind(ifindex, queue, frames).context("cannot bind AF_XDP")?;
            (xsk.fill).produce(std::iter::from_fn(|| Some([free.pop()?])));
            sockets.push(xsk);
        }
        let program = Program::that_redirects(site.addresses.mb2u, &sockets[..queues])?;
        Ok(Self {
            _attachment: program.attach(input, modes.attach_mode)?,
            output: if input == output { 0 } else { queues },
            sockets,
            queues,
            umem,
            free,
            batch: Vec::with_capacity(BATCH),
            macs: [gateway, site.mac_of(&site.output)?],
        })
    }
}

impl Forward for BareXsk {
    fn turn(&mut self) -> usize {
        let mut count = 0;
        for queue in 0..self.queues {
            let room = RING_SIZE - self.sockets[self.output].tx.queued();
            let input = &mut self.sockets[queue];
            input.rx.consume(BATCH.min(room), |descriptor| {
                let header = self.umem.part(descriptor[0] as usize, 12);
                header.copy_from_slice(self.macs.as_flattened());
                self.batch.push(descriptor);
            });
            count += self.batch.len();
            let has_arrivals = !self.batch.is_empty();
            let output = &mut self.sockets[self.output];
            if has_arrivals {
                output.tx.produce(self.batch.drain(..));
            }
            output.send(&mut self.free);
            let input = &mut self.sockets[queue];
            if has_arrivals || input.fill.needs_wakeup() {
                (input.fill).produce(std::iter::from_fn(|| Some([self.free.pop()?])));
            }
            if input.fill.needs_wakeup() {
                _ = input.socket.recv_with_flags(&mut [], libc::MSG_DONTWAIT);
            }
        }
        count
    }

    fn sleep(&mut self) {
        let sockets = self.sockets[..self.queues].iter();
        let watched = sockets.map(|xsk| PollFd::new(xsk.socket.as_fd(), PollFlags::POLLIN));
        _ = poll(&mut watched.collect::<Vec<_>>(), NAP_MS);
    }
}
