//! What an MCPTT client counts.

use std::collections::BTreeMap;

use mbms_mcptt::Id;
use serde::Serialize;

/// What a client has heard.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct McpttReport {
    /// Announcements taken by SIP.
    pub announcements: u64,
    /// Bearer Announcement messages taken from a bearer.
    pub bearer_announcements: u64,
    /// Each group that was asked for, or without any each that was mapped.
    pub groups: BTreeMap<Id, GroupReport>,
    /// Packets that were of no use, by reason.
    pub ignored: BTreeMap<&'static str, u64>,
}

/// What a client has heard of one group.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct GroupReport {
    /// How often it was mapped anew.
    pub conversations: u64,
    /// How often it was unmapped.
    pub unmapped: u64,
    /// How often it was told to go over to unicast.
    pub paged: u64,
    /// Floor Taken messages.
    pub floor_taken: u64,
    /// Floor Idle messages.
    pub floor_idle: u64,
    /// Whom the last Floor Taken named.
    pub last_talker: Option<Id>,
    /// Voice packets passed on.
    pub voice_packets: u64,
    /// Their size on the bearer.
    pub voice_octets_on_air: u64,
    /// From the first announcement to the first of them.
    pub first_voice_ms: Option<u64>,
}
