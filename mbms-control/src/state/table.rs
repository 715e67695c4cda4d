//! Records of one kind in memory, with indexes, and with a way back to the last commit.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::{Debug, Display};
use std::ops::RangeBounds;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Millis;
use crate::store::Change;

/// A record, stored as JSON under the key `KIND/key`.
pub(crate) trait Row: Clone + PartialEq + Serialize + DeserializeOwned {
    const KIND: &str;
    type Key: Clone + Ord + Display + Debug;
    /// What else the table keeps track of.
    type Index: Default;

    fn key(&self) -> Self::Key;

    /// When something has to be done about the record.
    fn deadline(&self) -> Option<Millis> {
        None
    }

    /// The peer that it belongs to.
    fn owner(&self) -> Option<&str> {
        None
    }

    fn enter(&self, _: &mut Self::Index) {}

    fn leave(&self, _: &mut Self::Index) {}
}

fn stored_key<R: Row>(row: &R) -> String {
    format!("{}/{}", R::KIND, row.key())
}

pub(crate) struct Table<R: Row> {
    rows: BTreeMap<R::Key, R>,
    /// The committed form of each row that was touched since.
    before: BTreeMap<R::Key, Option<R>>,
    by_deadline: BTreeSet<(Millis, R::Key)>,
    by_owner: HashMap<String, BTreeSet<R::Key>>,
    index: R::Index,
}

impl<R: Row> Default for Table<R> {
    fn default() -> Self {
        Self {
            rows: BTreeMap::new(),
            before: BTreeMap::new(),
            by_deadline: BTreeSet::new(),
            by_owner: HashMap::new(),
            index: R::Index::default(),
        }
    }
}

impl<R: Row> Table<R> {
    pub(crate) fn get(&self, key: &R::Key) -> Option<&R> {
        self.rows.get(key)
    }

    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &R> {
        self.rows.values()
    }

    pub(crate) fn keys(&self) -> Vec<R::Key> {
        self.rows.keys().cloned().collect()
    }

    pub(crate) fn range(&self, keys: impl RangeBounds<R::Key>) -> impl Iterator<Item = &R> {
        self.rows.range(keys).map(|(_, row)| row)
    }

    pub(crate) fn index(&self) -> &R::Index {
        &self.index
    }

    /// The rows whose deadline is `time` or before, earliest first.
    pub(crate) fn due(&self, time: Millis) -> impl Iterator<Item = R::Key> {
        let passed = self
            .by_deadline
            .iter()
            .take_while(move |(deadline, _)| *deadline <= time);
        passed.map(|(_, key)| key.clone())
    }

    pub(crate) fn owned_by(&self, owner: &str) -> impl Iterator<Item = R::Key> {
        self.by_owner.get(owner).into_iter().flatten().cloned()
    }

    pub(crate) fn count_owned_by(&self, owner: &str) -> usize {
        self.by_owner.get(owner).map_or(0, BTreeSet::len)
    }

    /// Each row that differs from the last commit: as it was, and as it is.
    pub(crate) fn changed(&self) -> impl Iterator<Item = (Option<&R>, Option<&R>)> {
        let pairs = self
            .before
            .iter()
            .map(|(key, was)| (was.as_ref(), self.rows.get(key)));
        pairs.filter(|(was, is)| was != is)
    }

    pub(crate) fn put(&mut self, row: R) {
        self.remove(&row.key());
        self.insert(row);
    }

    pub(crate) fn remove(&mut self, key: &R::Key) -> Option<R> {
        let row = self.take(key);
        self.before
            .entry(key.clone())
            .or_insert_with(|| row.clone());
        row
    }

    /// Changes a row, if it is there. Its key must stay the same.
    pub(crate) fn update(&mut self, key: &R::Key, change: impl FnOnce(&mut R)) {
        if let Some(mut row) = self.remove(key) {
            change(&mut row);
            self.insert(row);
        }
    }

    pub(crate) fn remove_due(&mut self, time: Millis) {
        for key in self.due(time).collect::<Vec<_>>() {
            self.remove(&key);
        }
    }

    fn insert(&mut self, row: R) {
        let key = row.key();
        self.by_deadline
            .extend(row.deadline().map(|deadline| (deadline, key.clone())));
        if let Some(owner) = row.owner() {
            self.by_owner
                .entry(owner.into())
                .or_default()
                .insert(key.clone());
        }
        row.enter(&mut self.index);
        self.rows.insert(key, row);
    }

    fn take(&mut self, key: &R::Key) -> Option<R> {
        let row = self.rows.remove(key)?;
        if let Some(deadline) = row.deadline() {
            self.by_deadline.remove(&(deadline, key.clone()));
        }
        if let Some(owned) = row.owner().and_then(|owner| self.by_owner.get_mut(owner)) {
            owned.remove(key);
        }
        row.leave(&mut self.index);
        Some(row)
    }
}

/// What can be done to a table without knowing its rows.
pub(super) trait Journal {
    fn kind(&self) -> &'static str;
    /// Gives the key that the row is stored under.
    fn load(&mut self, json: &str) -> serde_json::Result<String>;
    fn changes(&self, out: &mut Vec<Change>) -> serde_json::Result<()>;
    fn keep(&mut self);
    fn undo(&mut self);
}

impl<R: Row> Journal for Table<R> {
    fn kind(&self) -> &'static str {
        R::KIND
    }

    fn load(&mut self, json: &str) -> serde_json::Result<String> {
        let row: R = serde_json::from_str(json)?;
        self.take(&row.key());
        let key = stored_key(&row);
        self.insert(row);
        Ok(key)
    }

    fn changes(&self, out: &mut Vec<Change>) -> serde_json::Result<()> {
        for (was, is) in self.changed() {
            if let Some(row) = is.or(was) {
                out.push((stored_key(row), is.map(serde_json::to_string).transpose()?));
            }
        }
        Ok(())
    }

    fn keep(&mut self) {
        self.before.clear();
    }

    fn undo(&mut self) {
        let before = std::mem::take(&mut self.before);
        // All leave before any returns, so that no index sees two holders of one port.
        before.keys().for_each(|key| drop(self.take(key)));
        before
            .into_values()
            .flatten()
            .for_each(|row| self.insert(row));
    }
}
