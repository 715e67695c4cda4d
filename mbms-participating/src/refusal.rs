//! Why a request of the API is not carried out.

use std::fmt::Display;

use serde::Serialize;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Refusal {
    pub(crate) code: Code,
    pub(crate) message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Code {
    Invalid,
    Unauthorized,
    NotFound,
    MethodNotAllowed,
    Conflict,
    TooLarge,
    BmscRefused,
    Unavailable,
    Full,
}

impl Code {
    pub(crate) fn because(self, message: impl Display) -> Refusal {
        Refusal {
            code: self,
            message: message.to_string(),
        }
    }

    /// Refuses with this code unless the rule holds.
    pub(crate) fn unless(self, holds: bool, message: impl Display) -> Result<(), Refusal> {
        match holds {
            true => Ok(()),
            false => Err(self.because(message)),
        }
    }
}
