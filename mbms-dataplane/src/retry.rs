//! Waits for what a process that has just ended still holds: a lock, a queue, a port.

use std::time::{Duration, Instant};

/// The kernel releases such things in the background, normally within some tens of milliseconds.
pub(crate) const RELEASE_TIME: Duration = Duration::from_secs(2);

/// Repeats `attempt` for a short while, as long as its error `is_busy`.
pub(crate) fn while_busy<T, E>(
    attempt: impl FnMut() -> Result<T, E>,
    is_busy: impl Fn(&E) -> bool,
) -> Result<T, E> {
    while_busy_until(Instant::now() + RELEASE_TIME, attempt, is_busy)
}

pub(crate) fn while_busy_until<T, E>(
    deadline: Instant,
    mut attempt: impl FnMut() -> Result<T, E>,
    is_busy: impl Fn(&E) -> bool,
) -> Result<T, E> {
    loop {
        match attempt() {
            Err(error) if is_busy(&error) && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(5))
            }
            result => return result,
        }
    }
}
