//! What the server is told as it happens.

use std::net::SocketAddr;

use mbms_api::Name;
use mbms_diameter::Tmgi;
use mbms_mcptt::Id;
use serde::Serialize;

use crate::state::Listening;

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub(crate) enum Event {
    /// The first of a stream, and what a reader gets in place of events that it was too slow for.
    Resync,
    DataPlane {
        up: bool,
    },
    BearerActive {
        bearer: Name,
        tmgi: Tmgi,
    },
    BearerLost {
        bearer: Name,
        reason: String,
    },
    ConversationStarted {
        group: Name,
        bearer: Name,
        subchannel: SocketAddr,
    },
    ConversationRefused {
        group: Name,
        bearer: Name,
        reason: Obstacle,
    },
    ConversationEnded {
        group: Name,
        reason: Ending,
    },
    Announced {
        user: Id,
    },
    AnnouncementFailed {
        user: Id,
        reason: String,
    },
    Listening {
        user: Id,
        bearer: Name,
        listening: bool,
        #[serde(flatten)]
        to: Listening,
    },
    Suspension {
        user: Id,
        bearer: Name,
        suspending: bool,
    },
}

/// Why a conversation stays on unicast.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Obstacle {
    BearerFull,
    BearerInactive,
    KeySpent,
}

/// Why a conversation has left its bearer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Ending {
    Inactivity,
    Released,
    NoListeners,
    /// Its group or its bearer was changed, lost or removed.
    Changed,
    KeySpent,
}
