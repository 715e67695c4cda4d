//! SRTCP indices. One is used only once it is on record as reserved, and after a restart all that
//! were reserved count as used. So none is used twice under one key.

use std::collections::HashMap;

use mbms_mcptt::srtcp::INDICES;

use crate::state::{Edit, Key, State};

/// Half of this lasts 16 s where 1,000 conversations share a key.
const BLOCK: u32 = 1 << 16;

/// The next index of each key, by its fingerprint.
#[derive(Debug)]
pub(crate) struct Indices(HashMap<String, u32>);

impl Indices {
    pub(super) fn after_restart(state: &State) -> Self {
        Self(state.reserved.clone())
    }

    fn next(&self, fingerprint: &str) -> u32 {
        self.0.get(fingerprint).copied().unwrap_or(0)
    }

    pub(crate) fn left(&self, key: &Key) -> u32 {
        INDICES.saturating_sub(self.next(&key.fingerprint))
    }

    pub(super) fn is_spent(&self, state: &State, key: &Key) -> bool {
        (state.reserved.get(&key.fingerprint)).is_none_or(|end| self.next(&key.fingerprint) >= *end)
    }

    pub(super) fn take(&mut self, state: &State, key: &Key) -> Option<u32> {
        let index = Some(self.next(&key.fingerprint)).filter(|_| !self.is_spent(state, key))?;
        self.0.insert(key.fingerprint.clone(), index + 1);
        Some(index)
    }

    /// The edit that reserves more for a key, if it is running low.
    pub(crate) fn reservation(&self, state: &State, fingerprint: &str) -> Option<Edit> {
        let (next, end) = (self.next(fingerprint), state.reserved.get(fingerprint));
        let end = end.copied().unwrap_or(0);
        (end < INDICES && end.saturating_sub(next) < BLOCK / 2)
            .then(|| Edit::Reserved(fingerprint.into(), INDICES.min(next + BLOCK)))
    }
}
