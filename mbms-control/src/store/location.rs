//! Which store a role has.

use std::path::{Path, PathBuf};

use super::etcd::Cluster;
use super::{Records, Sqlite, Store, StoreError};
use crate::config::{InvalidSetting, Section};

/// The calls block.
#[derive(Clone)]
pub(crate) enum Location {
    Sqlite {
        state_dir: PathBuf,
        role: &'static str,
    },
    Etcd(Cluster),
}

impl Location {
    pub(crate) fn of<S: Section>(section: &S, state_dir: &Path) -> Result<Self, InvalidSetting> {
        Ok(match section.etcd().zip(section.etcd_options()?) {
            Some((config, options)) => Self::Etcd(Cluster::new(config, options, S::NAME)),
            None => Self::Sqlite {
                state_dir: state_dir.into(),
                role: S::NAME,
            },
        })
    }

    /// One moment's state, beside a writer or without one. Empty if there is none.
    pub(crate) fn read(&self) -> Result<Records, StoreError> {
        match self {
            Self::Sqlite { state_dir, role } => {
                Ok(Sqlite::read(state_dir, role)?.unwrap_or_default())
            }
            Self::Etcd(cluster) => cluster.read(),
        }
    }

    /// Becomes the only writer, unless there is one. If it gets a term, that is above `floor`.
    pub(crate) fn claim(&self, floor: u64) -> Result<Box<dyn Store>, StoreError> {
        Ok(match self {
            Self::Sqlite { state_dir, role } => Box::new(Sqlite::open(state_dir, role)?),
            Self::Etcd(cluster) => Box::new(cluster.claim(floor)?),
        })
    }
}
