//! A client's reports of its listening status and of suspended bearers (TS 24.379 14.3).

use crate::xml::{self, Element, INFO, USAGE, leaves, nest};
use crate::{BadBody, Body, Id, Tmgi};

const LISTENING: &str = "mbms-listening-status";
const SUSPENSION: &str = "mbms-suspension-status";

/// One SIP MESSAGE from a client.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Report {
    /// The user's MCPTT ID, if the body gives it.
    pub user: Option<Id>,
    /// What the client listens to, or no longer does.
    pub listening: Vec<Listening>,
    /// Which bearers the radio network is about to suspend, or no longer is.
    pub suspension: Vec<Suspension>,
}

/// `<mbms-listening-status>`. It has a session, or speaks of the general purpose subchannel.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Listening {
    /// "listening" or "not-listening".
    pub listening: bool,
    /// The session whose subchannel is meant.
    pub session: Option<Id>,
    /// Whether the client listens to the general purpose subchannel.
    pub general_purpose: Option<bool>,
    /// The bearers meant.
    pub tmgis: Vec<Tmgi>,
}

/// `<mbms-suspension-status>`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Suspension {
    /// "suspending" or "not-suspending".
    pub suspending: bool,
    /// The bearers meant.
    pub tmgis: Vec<Tmgi>,
    /// The others on the same multicast channel.
    pub others: Vec<Tmgi>,
}

impl Report {
    /// Reads the body of a SIP MESSAGE.
    pub fn from_body(body: &Body) -> Result<Self, BadBody> {
        let mut report = USAGE.read(body, |root| {
            if root.child(LISTENING).or(root.child(SUSPENSION)).is_none() {
                return Err(BadBody::malformed("the XML holds no report"));
            }
            let listening = root.children(LISTENING).map(Listening::read);
            // The schema lets one go without its status, and it then says nothing.
            let stated = root
                .children(SUSPENSION)
                .filter(|it| it.child(SUSPENSION).is_some());
            let suspension = stated.map(Suspension::read);
            Ok(Self {
                user: None,
                listening: listening.collect::<Result<_, _>>()?,
                suspension: suspension.collect::<Result<_, _>>()?,
            })
        })?;
        report.user = xml::read_user(body)?;
        Ok(report)
    }

    /// The body of the SIP MESSAGE.
    pub fn to_body(&self) -> Body {
        let listening = self.listening.iter().map(Listening::write);
        let elements = listening.chain(self.suspension.iter().map(Suspension::write));
        let usage = USAGE.write(&(elements.collect::<String>() + &leaves("version", [1])));
        let info = self.user.as_ref().map(xml::write_user);
        let mut parts = vec![(USAGE.content_type, "", usage.as_bytes())];
        parts.extend((info.iter()).map(|info| (INFO.content_type, "", info.as_bytes())));
        Body::of_parts(&parts)
    }
}

/// Both containers hold a child of their own name, with `word` or its negation.
fn read_status(element: Element<'_>, name: &'static str, word: &str) -> Result<bool, BadBody> {
    let status = element.choice(name, &[word], &[&format!("not-{word}")])?;
    status.ok_or_else(|| BadBody::malformed(format!("{name} gives no status")))
}

fn write_status(name: &str, word: &str, holds: bool) -> String {
    leaves(name, [format!("{}{word}", if holds { "" } else { "not-" })])
}

impl Listening {
    fn read(element: Element<'_>) -> Result<Self, BadBody> {
        let status = Self {
            listening: read_status(element, LISTENING, "listening")?,
            session: element.optional("session-id")?,
            general_purpose: element.boolean("general-purpose")?,
            tmgis: element.all("TMGI")?,
        };
        if status.tmgis.is_empty() || status.session.is_none() && status.general_purpose.is_none() {
            let rule = "a listening status needs a TMGI, and session-id or general-purpose";
            return Err(BadBody::malformed(rule));
        }
        Ok(status)
    }

    fn write(&self) -> String {
        let children = [
            write_status(LISTENING, "listening", self.listening),
            leaves("session-id", &self.session),
            leaves("general-purpose", self.general_purpose),
            leaves("TMGI", &self.tmgis),
        ];
        nest(LISTENING, &children.concat())
    }
}

impl Suspension {
    /// The number of reported bearers adds nothing to the lists, and is not read.
    fn read(element: Element<'_>) -> Result<Self, BadBody> {
        Ok(Self {
            suspending: read_status(element, SUSPENSION, "suspending")?,
            tmgis: element.all("suspended-TMGI")?,
            others: element.all("other-TMGI")?,
        })
    }

    fn write(&self) -> String {
        let count = self.tmgis.len() + self.others.len();
        let children = [
            write_status(SUSPENSION, "suspending", self.suspending),
            leaves("number-of-reported-bearers", [format!("{count:02x}")]),
            leaves("suspended-TMGI", &self.tmgis),
            leaves("other-TMGI", &self.others),
        ];
        nest(SUSPENSION, &children.concat())
    }
}
