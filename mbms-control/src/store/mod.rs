//! Where the state lasts: keys with JSON values, read once and changed atomically.

mod etcd;
mod location;
mod mandate;
mod sqlite;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

pub(crate) use location::Location;
pub use mandate::Mandate;
pub(crate) use mandate::Standing;
pub use sqlite::Sqlite;
pub(crate) use sqlite::lock;

/// A key with its new value, or with `None` to delete it.
pub type Change = (String, Option<String>);

/// Keys with their values.
pub type Records = Vec<(String, String)>;

/// All that a control process needs of a store. The calls block.
pub trait Store: Send {
    /// Every key with its value.
    fn load(&mut self) -> Result<Records, StoreError>;

    /// Makes all of the changes durable, or none of them.
    fn commit(&mut self, changes: &[Change]) -> Result<(), StoreError>;

    /// Tells at any later time whether this is still the only writer.
    fn mandate(&self) -> Mandate {
        Mandate::default()
    }

    /// Lets another process take over soon. Nothing can be committed afterwards.
    fn resign(&mut self) {}
}

/// The state cannot be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// Another process writes this state.
    #[error("another process is using {}", .0.display())]
    InUse(PathBuf),
    /// Another process is the leader, and so the only writer.
    #[error("the state in etcd is in use by {}", .0.escape_debug())]
    Led(String),
    /// There is no quorum, or this process has lost the lead. A commit may yet take effect.
    #[error("{0}")]
    Unavailable(String),
    /// The state was written by a later release.
    #[error("{} has schema version {found}, but this mbms knows only up to {known}", path.display())]
    TooNew {
        /// The database.
        path: PathBuf,
        /// Its version.
        found: u32,
        /// The latest version known.
        known: u32,
    },
    /// A record cannot be understood.
    #[error("the stored record {key:?} is damaged: {problem}")]
    Damaged {
        /// Its key.
        key: String,
        /// What is wrong with it.
        problem: String,
    },
    /// The store itself failed.
    #[error("{place}: {problem}")]
    Failed {
        /// Where the state is kept.
        place: String,
        /// What went wrong.
        problem: String,
    },
}
