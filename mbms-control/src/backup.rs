//! The state as one JSON document, whichever store it is from or for. The calls block.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Settings;
use crate::config::{InvalidSetting, Section};
use crate::state::State;
use crate::store::{Change, Location, Records, Store, StoreError};

/// Rises when an older release could no longer read a backup.
const FORMAT: u32 = 1;

/// An export or an import failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupError {
    /// A file that the configuration names cannot be used.
    #[error(transparent)]
    Config(#[from] InvalidSetting),
    /// The store failed, or a record is damaged.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The backup is from a later release.
    #[error("the backup has format {0}, but this mbms knows only format {FORMAT}")]
    Format(u32),
    /// There is nothing to export or import.
    #[error("{0} holds no state")]
    Empty(&'static str),
    /// The backup has a role that the configuration lacks.
    #[error("the backup has the state of [{}], which the configuration lacks", .0.escape_debug())]
    NoSection(String),
    /// An import would overwrite live state.
    #[error("the store of [{0}] holds TMGIs or bearers already; --replace overwrites them")]
    Occupied(&'static str),
}

/// The records of each role, as they were at one moment.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Backup {
    format: u32,
    state: BTreeMap<String, BTreeMap<String, Value>>,
}

fn locate(
    settings: &Settings,
    state_dir: &Path,
) -> Result<(&'static str, Location), InvalidSetting> {
    fn of<S: Section>(
        section: &S,
        state_dir: &Path,
    ) -> Result<(&'static str, Location), InvalidSetting> {
        Ok((S::NAME, Location::of(section, state_dir)?))
    }
    match settings {
        Settings::Bmsc(section) => of(&**section, state_dir),
        Settings::Gateway(section) => of(&**section, state_dir),
    }
}

/// Resigns however the import ends, so that no control process has to wait for a lease.
struct Claim(Box<dyn Store>);

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.resign();
    }
}

impl Backup {
    /// Reads the state of these roles. Their control processes may be running.
    pub fn export(roles: &[Settings], state_dir: &Path) -> Result<Self, BackupError> {
        let mut state = BTreeMap::new();
        for settings in roles {
            let (role, location) = locate(settings, state_dir)?;
            let parse = |(key, json): (String, String)| match serde_json::from_str(&json) {
                Ok(value) => Ok((key, value)),
                Err(error) => Err(StoreError::Damaged {
                    key,
                    problem: error.to_string(),
                }),
            };
            let records: BTreeMap<_, _> = location
                .read()?
                .into_iter()
                .map(parse)
                .collect::<Result<_, _>>()?;
            state.extend((!records.is_empty()).then(|| (role.into(), records)));
        }
        match state.is_empty() {
            true => Err(BackupError::Empty("the store")),
            false => Ok(Self {
                format: FORMAT,
                state,
            }),
        }
    }

    /// Makes each role's store hold its records and no others, and gives their number. No control
    /// process may be running. Everything is checked before anything is written.
    pub fn import(
        &self,
        roles: &[Settings],
        state_dir: &Path,
        replace: bool,
    ) -> Result<BTreeMap<&'static str, usize>, BackupError> {
        if self.format != FORMAT {
            return Err(BackupError::Format(self.format));
        }
        if self.state.values().all(BTreeMap::is_empty) {
            return Err(BackupError::Empty("the backup"));
        }
        let places = roles.iter().map(|settings| locate(settings, state_dir));
        let places: BTreeMap<_, _> = places.collect::<Result<_, _>>()?;
        let mut commits = Vec::new();
        for (role, records) in &self.state {
            let place = places.get_key_value(role.as_str());
            let (&role, location) = place.ok_or_else(|| BackupError::NoSection(role.clone()))?;
            let new: Records = (records.iter())
                .map(|(key, value)| (key.clone(), value.to_string()))
                .collect();
            State::from_records(new.clone())?.check()?;
            let mut claim = Claim(location.claim(0)?);
            let old = claim.0.load()?;
            if !replace && State::from_records(old.clone())?.is_in_use() {
                return Err(BackupError::Occupied(role));
            }
            let gone = old
                .into_iter()
                .filter(|(key, _)| !records.contains_key(key));
            let puts = new.into_iter().map(|(key, value)| (key, Some(value)));
            let changes: Vec<Change> = gone.map(|(key, _)| (key, None)).chain(puts).collect();
            commits.push((role, records.len(), claim, changes));
        }
        let commit = |(role, count, mut claim, changes): (_, _, Claim, Vec<Change>)| {
            claim.0.commit(&changes)?;
            Ok((role, count))
        };
        commits.into_iter().map(commit).collect()
    }
}
