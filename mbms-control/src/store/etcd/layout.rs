//! How records lie in etcd, whose requests are limited in size and in operations.
//!
//! | Key, below the role's prefix | Value |
//! |---|---|
//! | `leader` | The leader's name, on its lease |
//! | `head` | `TERM.SERIAL` of the last write |
//! | `records/KEY` | A record. A long one goes on in `records/KEY#1` and so on |
//! | `staged/KEY` | `+` and a new value, or `-`: part of a commit too large for one request |
//! | `staged` | Present once those are complete. They then count as committed |

use std::collections::{BTreeMap, HashMap};

use crate::store::{Change, Records, StoreError};

pub(super) const LEADER: &str = "leader";
pub(super) const HEAD: &str = "head";
pub(super) const RECORDS: &str = "records/";
pub(super) const STAGED: &str = "staged/";
pub(super) const SEAL: &str = "staged";

/// etcd's defaults allow 128 operations along any path through nested transactions, and 1.5 MiB.
pub(super) const FAN_OUT: usize = 60;
const MAX_OPERATIONS: usize = FAN_OUT * FAN_OUT;
const MAX_OCTETS: usize = 1 << 20;
const PART_LEN: usize = 256 << 10;

/// A key below the role's prefix, with its new value or with `None` to delete it.
pub(super) type Write = (String, Option<Vec<u8>>);

/// What a role's prefix holds.
#[derive(Debug, Default)]
pub(super) struct Contents {
    pub(super) records: Records,
    pub(super) parts: Parts,
    /// What a writer must do first: finish the staged commit, or discard it.
    pub(super) unfinished: Vec<Write>,
}

impl Contents {
    pub(super) fn read(mut keys: BTreeMap<String, Vec<u8>>) -> Result<Self, StoreError> {
        let staged: Vec<_> = keys
            .extract_if(.., |key, _| key.starts_with(STAGED))
            .collect();
        let mut contents = Self::default();
        if keys.contains_key(SEAL) {
            for (key, marked) in &staged {
                let key = format!("{RECORDS}{}", &key[STAGED.len()..]);
                let value = marked.strip_prefix(b"+").map(<[u8]>::to_vec);
                match value.clone() {
                    Some(value) => keys.insert(key.clone(), value),
                    None => keys.remove(&key),
                };
                contents.unfinished.push((key, value));
            }
            contents.unfinished.push((SEAL.into(), None));
        }
        (contents.unfinished).extend(staged.into_iter().map(|(key, _)| (key, None)));

        for (key, first) in &keys {
            let Some(name) = key.strip_prefix(RECORDS).filter(|name| !name.contains('#')) else {
                continue;
            };
            let rest: Vec<_> = (1..)
                .map_while(|number| keys.get(&part_key(name, number)))
                .collect();
            contents.parts.note(name, rest.len() + 1);
            let octets = [first].into_iter().chain(rest).flatten().copied().collect();
            let value = String::from_utf8(octets).map_err(|error| StoreError::Damaged {
                key: name.into(),
                problem: error.to_string(),
            })?;
            contents.records.push((name.into(), value));
        }
        Ok(contents)
    }
}

fn part_key(name: &str, number: usize) -> String {
    match number {
        0 => format!("{RECORDS}{name}"),
        _ => format!("{RECORDS}{name}#{number}"),
    }
}

/// How many keys each long record has, or had before a commit that failed.
#[derive(Debug, Default)]
pub(super) struct Parts(HashMap<String, usize>);

impl Parts {
    fn note(&mut self, name: &str, count: usize) {
        if count > self.0.get(name).copied().unwrap_or(1) {
            self.0.insert(name.into(), count);
        }
    }

    pub(super) fn writes(&mut self, changes: &[Change]) -> Vec<Write> {
        // A transaction may name a key only once.
        let last: BTreeMap<_, _> = changes.iter().map(|(name, value)| (name, value)).collect();
        let mut writes = Vec::new();
        for (name, value) in last {
            let parts: Vec<_> = match value.as_deref() {
                Some("") => vec![&[][..]],
                value => value
                    .unwrap_or_default()
                    .as_bytes()
                    .chunks(PART_LEN)
                    .collect(),
            };
            self.note(name, parts.len());
            let keys = 0..self.0.get(name).copied().unwrap_or(1);
            writes.extend(keys.map(|number| {
                (
                    part_key(name, number),
                    parts.get(number).map(|part| part.to_vec()),
                )
            }));
        }
        writes
    }

    /// The changes have been committed.
    pub(super) fn settle(&mut self, changes: &[Change]) {
        for (name, value) in changes {
            self.0.remove(name);
            self.note(
                name,
                value
                    .as_ref()
                    .map_or(0, |value| value.len().div_ceil(PART_LEN)),
            );
        }
    }
}

/// What puts these writes to records aside.
pub(super) fn staged(writes: &[Write]) -> Vec<Write> {
    let stage = |(key, value): &Write| {
        let marked = value
            .as_ref()
            .map_or(b"-".into(), |value| [b"+", &value[..]].concat());
        (format!("{STAGED}{}", &key[RECORDS.len()..]), Some(marked))
    };
    writes.iter().map(stage).collect()
}

/// How many of the first writes fit in one request, where each key gets `prefix_len` longer.
pub(super) fn fitting(writes: &[Write], prefix_len: usize) -> usize {
    const FRAMING: usize = 24;
    let mut octets = 0;
    let fits = |(key, value): &&Write| {
        octets += FRAMING + prefix_len + key.len() + value.as_ref().map_or(0, Vec::len);
        octets <= MAX_OCTETS
    };
    writes.iter().take(MAX_OPERATIONS).take_while(fits).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn apply(keys: &mut BTreeMap<String, Vec<u8>>, writes: &[Write]) {
        for (key, value) in writes.iter().cloned() {
            match value {
                Some(value) => keys.insert(key, value),
                None => keys.remove(&key),
            };
        }
    }

    #[test]
    fn a_staged_commit_that_is_cut_off_anywhere_is_all_or_nothing() {
        let change = |key: &str, len| (key.to_owned(), Some("é".repeat(len)).filter(|_| len > 0));
        let (mut parts, mut before) = (Parts::default(), BTreeMap::new());
        apply(
            &mut before,
            &parts.writes(&[change("a", PART_LEN), change("b", 1)]),
        );
        let changes = [change("a", 2), change("b", 0), change("c", PART_LEN)];
        let writes = parts.writes(&changes);
        let mut steps = staged(&writes);
        let sealed = steps.len();
        steps.push((SEAL.into(), Some(Vec::new())));
        let mut keys = before.clone();
        apply(&mut keys, &steps);
        steps.extend(Contents::read(keys).unwrap().unfinished);

        let old = Contents::read(before.clone()).unwrap().records;
        let new: Records = (changes.into_iter())
            .filter_map(|(key, value)| Some((key, value?)))
            .collect();
        for done in 0..=steps.len() {
            let mut keys = before.clone();
            apply(&mut keys, &steps[..done]);
            let found = Contents::read(keys.clone()).unwrap();
            let expected = if done > sealed { &new } else { &old };
            assert!(found.records == *expected, "after {done} writes");
            apply(&mut keys, &found.unfinished);
            assert!(keys.keys().all(|key| key.starts_with(RECORDS)));
            assert!(Contents::read(keys).unwrap().records == *expected);
        }
    }
}
