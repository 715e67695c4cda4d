//! Runs a forwarder that does no processing, on a pinned thread.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::host;

/// The data plane's default.
pub(super) const BATCH: usize = 32;
pub(super) const NAP_MS: u8 = 10;
/// A baseline never sleeps under load, and so never pays for a wake-up.
const SPIN: Duration = Duration::from_millis(1);

pub(super) trait Forward: Send + 'static {
    /// Forwards what has arrived, and says how many packets.
    fn turn(&mut self) -> usize;

    /// Until a packet arrives, or for [`NAP_MS`].
    fn sleep(&mut self);
}

#[derive(Default)]
struct Shared {
    forwarded: AtomicU64,
    is_stopped: AtomicBool,
}

pub(super) struct Baseline {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Baseline {
    pub(super) fn start(mut forwarder: impl Forward, cpu: usize) -> Self {
        let shared = Arc::new(Shared::default());
        let theirs = Arc::clone(&shared);
        let thread = std::thread::spawn(move || {
            host::pin(cpu);
            let (mut forwarded, mut idle_since) = (0, None);
            while !theirs.is_stopped.load(Relaxed) {
                let count = forwarder.turn();
                if count > 0 {
                    (forwarded, idle_since) = (forwarded + count as u64, None);
                    theirs.forwarded.store(forwarded, Relaxed);
                } else if idle_since.get_or_insert_with(Instant::now).elapsed() > SPIN {
                    forwarder.sleep();
                }
            }
        });
        let thread = Some(thread);
        Self { shared, thread }
    }

    pub(super) fn forwarded(&self) -> u64 {
        self.shared.forwarded.load(Relaxed)
    }
}

impl Drop for Baseline {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}
