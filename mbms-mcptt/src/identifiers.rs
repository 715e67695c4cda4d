//! What names a user, a group and a bearer.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Text does not have the form that was expected.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidText(pub(crate) &'static str);

/// The URI of a user, a group or a session. It is compared as text, and escaped where it is written.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Id(String);

impl Id {
    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Id {
    type Error = InvalidText;

    fn try_from(text: String) -> Result<Self, InvalidText> {
        // The length must fit the octet of an MCMC field, and XML cannot hold these characters.
        let unfit = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
        if (1..=255).contains(&text.len()) && text.trim() == text && !text.contains(unfit) {
            Ok(Self(text))
        } else {
            Err(InvalidText(
                "must be 1 to 255 octets, without control characters or space around it",
            ))
        }
    }
}

impl FromStr for Id {
    type Err = InvalidText;

    fn from_str(text: &str) -> Result<Self, InvalidText> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A TMGI as TS 24.008 10.5.6.13 codes it, where the network may be left out. As text it is hex.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Tmgi {
    service: [u8; 3],
    network: Option<[u8; 3]>,
}

impl Tmgi {
    /// Whether both can mean the same bearer.
    pub fn matches(self, other: Self) -> bool {
        let networks = self.network.zip(other.network);
        self.service == other.service && networks.is_none_or(|(ours, theirs)| ours == theirs)
    }

    pub(crate) fn from_octets(octets: &[u8]) -> Option<Self> {
        let (service, network) = match *octets {
            [a, b, c] => ([a, b, c], None),
            [a, b, c, d, e, f] => ([a, b, c], Some([d, e, f])),
            _ => return None,
        };
        Some(Self { service, network })
    }

    pub(crate) fn octets(self) -> Vec<u8> {
        let network = self.network.into_iter().flatten();
        self.service.into_iter().chain(network).collect()
    }
}

impl From<[u8; 6]> for Tmgi {
    fn from([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self {
            service: [a, b, c],
            network: Some([d, e, f]),
        }
    }
}

impl FromStr for Tmgi {
    type Err = InvalidText;

    fn from_str(text: &str) -> Result<Self, InvalidText> {
        let octets = hex::decode(text).unwrap_or_default();
        Self::from_octets(&octets).ok_or(InvalidText("a TMGI is 12 or 6 hex digits"))
    }
}

impl TryFrom<String> for Tmgi {
    type Error = InvalidText;

    fn try_from(text: String) -> Result<Self, InvalidText> {
        text.parse()
    }
}

impl From<Tmgi> for String {
    fn from(tmgi: Tmgi) -> Self {
        hex::encode(tmgi.octets())
    }
}

impl fmt::Display for Tmgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&String::from(*self))
    }
}
