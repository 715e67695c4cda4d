//! A worker's way out through one interface.

use std::collections::VecDeque;
use std::sync::Arc;

use super::SharedRings;
use super::xsk::{TxRing, Xsk};
use crate::frame::Packet;
use crate::io::{Kind, Outcome};
use crate::pool::Pool;
use crate::tally::DropReason;

/// In copy mode the kernel sends this many frames for each system call.
const KERNEL_BATCH: usize = 32;

pub(super) struct Port {
    socket: Arc<Xsk>,
    tx: TxRing,
    shared: Arc<SharedRings>,
    /// The slot and kind of each frame that the kernel has not taken from the ring.
    unsettled: VecDeque<(u32, Kind)>,
    /// How many of those it has said that the device refused.
    refused: usize,
    is_down: bool,
}

impl Port {
    pub(super) fn new(socket: Arc<Xsk>, tx: TxRing, shared: Arc<SharedRings>) -> Self {
        let unsettled = VecDeque::with_capacity(tx.ring.room());
        Self {
            socket,
            tx,
            shared,
            unsettled,
            refused: 0,
            is_down: false,
        }
    }

    #[inline]
    pub(super) fn room(&self) -> usize {
        self.tx.ring.room()
    }

    #[inline]
    pub(super) fn push(&mut self, packet: Packet, kind: Kind) {
        self.unsettled.push_back((packet.slot, kind));
        self.tx.push(packet);
    }

    /// Frames stay in the ring while the interface is down, and there is no use in hurrying them.
    pub(super) fn is_sending(&self) -> bool {
        !self.unsettled.is_empty() && !self.is_down
    }

    #[inline]
    pub(super) fn flush(
        &mut self,
        is_polled: bool,
        pool: &mut Pool,
        settle: &mut impl FnMut(u32, Kind, Outcome),
    ) {
        if self.unsettled.is_empty() {
            return;
        }
        self.tx.ring.publish();
        let mut calls_left = self.unsettled.len().div_ceil(KERNEL_BATCH);
        while calls_left > 0 && !self.unsettled.is_empty() {
            let wake = is_polled || self.tx.ring.needs_wakeup();
            let error = wake
                .then(|| self.socket.wake_tx().err()?.raw_os_error())
                .flatten();
            self.is_down = matches!(error, Some(libc::ENETDOWN | libc::ENXIO));
            match error {
                // The device dropped a frame, and the call stopped there (`__xsk_generic_xmit`).
                Some(libc::EBUSY) if self.refused < self.unsettled.len() => self.refused += 1,
                Some(libc::EAGAIN) => calls_left -= 1,
                _ => calls_left = 0,
            }
            for after in (0..self.tx.ring.newly_taken()).rev() {
                let was_refused = after < self.refused;
                self.refused -= usize::from(was_refused);
                if let Some((slot, kind)) = self.unsettled.pop_front() {
                    settle(
                        slot,
                        kind,
                        if was_refused {
                            Err(DropReason::TxFailed)
                        } else {
                            Ok(())
                        },
                    );
                }
            }
            self.reap(pool);
        }
    }

    /// Frees the frames that have been sent on this queue, unless another worker is doing so.
    #[inline]
    pub(super) fn reap(&self, pool: &mut Pool) {
        if let Ok(mut completion) = self.shared.completion.try_lock() {
            completion.reap(pool);
        }
    }
}
