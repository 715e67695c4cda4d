//! Changing several flows at once, and why a flow can be refused.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Flow, Name};

/// Changes to one table. Deletions are carried out first.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Changes {
    /// Flows to remove. An unknown name is no error.
    pub delete: Vec<Name>,
    /// Flows to add or change.
    pub put: BTreeMap<Name, Flow>,
}

/// The result of changing several flows: all but the refused ones are in effect.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    /// Each flow that was not put. An earlier flow of that name stays as it was.
    pub refused: BTreeMap<Name, Refusal>,
}

/// Why the data plane turned a flow or a request down.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct Refusal {
    /// The kind of reason, for programs.
    pub code: RefusalCode,
    /// The reason, for people.
    pub message: String,
}

impl Refusal {
    /// A refusal of this kind.
    pub fn new(code: RefusalCode, message: impl Into<String>) -> Self {
        Self {
            code,
            message: message.into(),
        }
    }
}

/// The kind of a [`Refusal`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RefusalCode {
    /// The request is malformed, or breaks a rule of [`Flow::validate`].
    Invalid,
    /// Another flow or another program has the input's address and port. Try another port.
    AddressInUse,
    /// The table of flows is full.
    Full,
    /// No such flow or route.
    NotFound,
    /// The host cannot carry the flow, for instance because the address is not its own.
    Host,
    /// A control process with a later term has written to the table.
    Fenced,
    /// A code that this client does not know.
    #[serde(other)]
    Other,
}
