//! A process's right to act on the state.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

/// Where a writer stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    Leading,
    /// It cannot tell whether it still leads, and so must not trust its copy of the state.
    InDoubt,
    Deposed,
}

#[derive(Debug, Clone, Copy, Default)]
enum Hold {
    /// By a file lock.
    #[default]
    Lasting,
    Until(Instant),
    /// Given up, but the store has yet to confirm it.
    Abandoned,
    Ended,
}

/// A process's right to act on the state. By default it lasts as long as the process.
#[derive(Debug, Clone, Default)]
pub struct Mandate {
    term: Option<u64>,
    hold: Arc<Mutex<Hold>>,
}

impl Mandate {
    pub(super) fn leased(term: u64, until: Instant) -> Self {
        Self {
            term: Some(term),
            hold: Arc::new(Mutex::new(Hold::Until(until))),
        }
    }

    /// Greater than that of every earlier leader. `None` where there are no elections.
    pub(crate) fn term(&self) -> Option<u64> {
        self.term
    }

    pub(crate) fn standing(&self) -> Standing {
        match *self.hold() {
            Hold::Lasting => Standing::Leading,
            Hold::Until(end) if Instant::now() < end => Standing::Leading,
            Hold::Until(_) | Hold::Abandoned => Standing::InDoubt,
            Hold::Ended => Standing::Deposed,
        }
    }

    pub(super) fn is_abandoned(&self) -> bool {
        matches!(*self.hold(), Hold::Abandoned)
    }

    pub(super) fn extend(&self, until: Instant) {
        self.change(Hold::Until(until));
    }

    pub(super) fn abandon(&self) {
        self.change(Hold::Abandoned);
    }

    pub(super) fn end(&self) {
        *self.hold() = Hold::Ended;
    }

    /// A hold that was given up never returns.
    fn change(&self, new: Hold) {
        let mut hold = self.hold();
        if matches!(*hold, Hold::Until(_)) {
            *hold = new;
        }
    }

    fn hold(&self) -> MutexGuard<'_, Hold> {
        self.hold.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
