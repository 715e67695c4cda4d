use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u32 = 20;

/// Bounds the log lines that a peer can cause: 20 in 10 seconds.
#[derive(Debug, Default)]
pub struct Throttle(Mutex<Option<(Instant, u32)>>);

impl Throttle {
    /// Whether one more line may be written now.
    pub fn allows(&self) -> bool {
        let mut window = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        window.take_if(|(start, _)| start.elapsed() > WINDOW);
        let (_, lines) = window.get_or_insert_with(|| (Instant::now(), 0));
        *lines = lines.saturating_add(1);
        *lines <= LINES_PER_WINDOW
    }
}
