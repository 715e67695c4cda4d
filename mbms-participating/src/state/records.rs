//! The state as the store holds it: keys such as `bearer/city`, with JSON values.

use mbms_control::store::{Change, StoreError};
use serde::Serialize;
use serde_json::from_str;

use super::{Edit, Slot, State};

type Problem = Box<dyn std::error::Error>;

fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("a record has only text for keys")
}

impl Edit {
    pub(crate) fn record(&self) -> Change {
        match self {
            Self::Bearer(name, it) => (format!("bearer/{name}"), it.as_ref().map(json)),
            Self::Group(name, it) => (format!("group/{name}"), it.as_ref().map(json)),
            Self::User(id, it) => (format!("user/{id}"), it.as_ref().map(json)),
            Self::Key(Slot::Mscck(name), it) => (format!("mscck/{name}"), it.as_ref().map(json)),
            Self::Key(Slot::Musik(name), it) => (format!("musik/{name}"), it.as_ref().map(json)),
            Self::Reserved(fingerprint, end) => (format!("indices/{fingerprint}"), Some(json(end))),
            Self::Peer(host, peer) => (format!("bmsc/{host}"), Some(json(peer))),
            Self::RestartCounter(counter) => ("node/restart-counter".into(), Some(json(counter))),
        }
    }

    fn of_record(key: &str, value: &str) -> Result<Self, Problem> {
        Ok(match key.split_once('/').unwrap_or_default() {
            ("bearer", name) => Self::Bearer(name.parse()?, from_str(value)?),
            ("group", name) => Self::Group(name.parse()?, from_str(value)?),
            ("user", id) => Self::User(id.parse()?, from_str(value)?),
            ("mscck", name) => Self::Key(Slot::Mscck(name.parse()?), from_str(value)?),
            ("musik", name) => Self::Key(Slot::Musik(name.parse()?), from_str(value)?),
            ("indices", fingerprint) => Self::Reserved(fingerprint.into(), from_str(value)?),
            ("bmsc", host) => Self::Peer(host.into(), from_str(value)?),
            ("node", "restart-counter") => Self::RestartCounter(from_str(value)?),
            _ => return Err("it is of an unknown kind".into()),
        })
    }
}

impl State {
    pub(crate) fn of_records(records: Vec<(String, String)>) -> Result<Self, StoreError> {
        let mut state = Self::default();
        for (key, value) in records {
            let edit = Edit::of_record(&key, &value).map_err(|problem| StoreError::Damaged {
                problem: problem.to_string(),
                key,
            })?;
            state.apply(edit);
        }
        Ok(state)
    }
}
