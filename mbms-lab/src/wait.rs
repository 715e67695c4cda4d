//! Waiting for a condition.

use std::time::{Duration, Instant};

/// How long to wait for what should take a moment. It allows for a heavily loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Asks `probe` every few milliseconds until it gives a value, for [`PATIENCE`] at most.
pub fn wait_until<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> anyhow::Result<T> {
    let start = Instant::now();
    loop {
        if let Some(value) = probe() {
            return Ok(value);
        }
        let waited = start.elapsed();
        anyhow::ensure!(waited < PATIENCE, "waited {PATIENCE:?} in vain for {what}");
        std::thread::sleep((waited / 8).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
}
