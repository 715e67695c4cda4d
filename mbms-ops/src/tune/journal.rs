//! What `--apply` replaced, kept for `--revert`.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::Change;

/// Tells an interface from another of the same name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Identity {
    pub(super) index: u32,
    pub(super) mac: Option<[u8; 6]>,
}

/// It stays locked while it is open.
pub(super) struct Journal {
    path: PathBuf,
    file: File,
    entries: Vec<(Identity, Change)>,
}

impl Journal {
    pub(super) fn open(path: &Path) -> anyhow::Result<Self> {
        let open = || {
            let mut options = File::options();
            options.read(true).write(true).create(true).mode(0o600);
            let mut file = options.custom_flags(libc::O_NOFOLLOW).open(path)?;
            file.lock()?;
            let mut text = String::new();
            file.read_to_string(&mut text)?;
            let entries = if text.is_empty() {
                Vec::new()
            } else {
                serde_json::from_str(&text)?
            };
            anyhow::Ok(Self {
                path: path.into(),
                file,
                entries,
            })
        };
        open().with_context(|| format!("cannot use the journal {}", path.display()))
    }

    /// Call it before making the change. Only a setting's first value is kept; returns whether
    /// this is that.
    pub(super) fn note(&mut self, identity: Identity, change: &Change) -> anyhow::Result<bool> {
        let is_first = self.find(identity, change).is_none();
        if is_first {
            self.entries.push((identity, change.clone()));
            self.save()?;
        }
        Ok(is_first)
    }

    pub(super) fn forget(&mut self, identity: Identity, change: &Change) -> anyhow::Result<()> {
        if let Some(index) = self.find(identity, change) {
            self.entries.remove(index);
        }
        self.save()
    }

    pub(super) fn latest_first(&self) -> Vec<(Identity, Change)> {
        self.entries.iter().rev().cloned().collect()
    }

    fn find(&self, identity: Identity, change: &Change) -> Option<usize> {
        (self.entries.iter()).position(|(known, earlier)| {
            (*known, &earlier.interface, earlier.setting)
                == (identity, &change.interface, change.setting)
        })
    }

    fn save(&mut self) -> anyhow::Result<()> {
        let text = serde_json::to_vec(&self.entries)?;
        (self.file.rewind())
            .and_then(|()| self.file.write_all(&text))
            .and_then(|()| self.file.set_len(text.len() as u64))
            .with_context(|| format!("cannot write the journal {}", self.path.display()))
    }
}
