//! A SIP URI that requests are sent to or come from.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use ezk_sip_types::parse::Parse;
use ezk_sip_types::uri::{NameAddr, SipUri, SipUriUserPart};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::{Id, InvalidText};

/// What no SIP URI holds as it is (RFC 3261 25.1), and so could end one within a header.
const FOREIGN: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'<')
    .add(b'>')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// A `sip:` or `sips:` URI. It displays escaped, fit for a header.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Id", into = "Id")]
pub struct Address {
    written: Id,
    record: Id,
}

impl Address {
    /// The address of record: unescaped, without parameters, and with the host in lower case.
    /// Two addresses mean the same party if these are equal.
    pub fn record(&self) -> &Id {
        &self.record
    }
}

/// The address of record of the first SIP URI in the value of a header such as From.
pub(super) fn record_in(value: &str) -> Option<Id> {
    let first = |text: &str| record(&text.trim().parse::<NameAddr>().ok()?.uri);
    let whole = Bytes::copy_from_slice(value.as_bytes());
    let leading = NameAddr::parse(&whole)(str::from_utf8(&whole).ok()?).ok();
    // P-Asserted-Identity may list a tel URI first.
    (leading.and_then(|(_, address)| record(&address.uri)))
        .or_else(|| value.split(',').find_map(first))
        // The parser takes no display name with an escaped quote.
        .or_else(|| first(value.rsplit_once('<')?.1.split_once('>')?.0))
}

fn record(uri: &SipUri) -> Option<Id> {
    let scheme = if uri.sips { "sips" } else { "sip" };
    let user = match &uri.user_part {
        SipUriUserPart::Empty => String::new(),
        SipUriUserPart::User(user) => format!("{user}@"),
        SipUriUserPart::UserPw(pair) => format!("{}@", pair.user),
    };
    let host = uri.host_port.host.to_string().to_ascii_lowercase();
    let port = uri.host_port.port.map(|port| format!(":{port}"));
    let text = format!("{scheme}:{user}{host}{}", port.unwrap_or_default());
    text.parse().ok()
}

impl TryFrom<Id> for Address {
    type Error = InvalidText;

    fn try_from(written: Id) -> Result<Self, InvalidText> {
        let escaped = Bytes::from(utf8_percent_encode(written.as_str(), FOREIGN).to_string());
        let parse = || match SipUri::parse(&escaped)(str::from_utf8(&escaped).ok()?) {
            // Header parameters have no place in a Request-URI (RFC 3261 19.1.1).
            Ok(("", uri)) if uri.header_params.is_empty() => record(&uri),
            _ => None,
        };
        let record = parse().ok_or(InvalidText(
            "must be a SIP URI, such as sip:alice@example.org",
        ))?;
        Ok(Self { written, record })
    }
}

impl From<Address> for Id {
    fn from(address: Address) -> Self {
        address.written
    }
}

impl FromStr for Address {
    type Err = InvalidText;

    fn from_str(text: &str) -> Result<Self, InvalidText> {
        text.parse::<Id>()?.try_into()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        utf8_percent_encode(self.written.as_str(), FOREIGN).fmt(f)
    }
}
