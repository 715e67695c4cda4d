//! A MIKEY message (RFC 3830), which the server makes and we only carry.

use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use crate::InvalidText;

const MAX_LEN: usize = 2048;

/// The octets of a message. As text it is base64, as in SDP (RFC 4567 3.1).
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Mikey(Vec<u8>);

impl Mikey {
    pub(crate) fn octets(&self) -> &[u8] {
        &self.0
    }
}

impl FromStr for Mikey {
    type Err = InvalidText;

    /// Encoders that wrap their lines are common.
    fn from_str(text: &str) -> Result<Self, InvalidText> {
        let digits: String = text.split_ascii_whitespace().collect();
        match BASE64_STANDARD.decode(digits) {
            Ok(octets) if (1..=MAX_LEN).contains(&octets.len()) => Ok(Self(octets)),
            _ => Err(InvalidText("a MIKEY message is 1 to 2048 octets in base64")),
        }
    }
}

impl TryFrom<String> for Mikey {
    type Error = InvalidText;

    fn try_from(text: String) -> Result<Self, InvalidText> {
        text.parse()
    }
}

impl From<Mikey> for String {
    fn from(message: Mikey) -> Self {
        message.to_string()
    }
}

impl fmt::Display for Mikey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BASE64_STANDARD.encode(&self.0))
    }
}

/// It holds a key, if an encrypted one.
impl fmt::Debug for Mikey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Mikey({} octets)", self.0.len())
    }
}
