//! A feed: a talk group's RTP on its way into a flow.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::Input;
use crate::flow::default_ttl;

/// A further input of a flow. It takes RTP or SRTP, drops duplicates by SSRC and sequence number,
/// and puts an IP and a UDP header before the rest, which then goes on as if it had come by the
/// flow's own input. RTCP is dropped.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Feed {
    /// Which datagrams belong to the feed. Its address is the feed's identity, and is no group.
    pub input: Input,
    /// The header to add. Without one the port stays open, but what arrives is dropped.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inner: Option<InnerHeader>,
}

impl Feed {
    /// A feed from `input`.
    pub fn new(input: Input, inner: Option<InnerHeader>) -> Self {
        Self { input, inner }
    }
}

/// The IP and UDP header that a feed adds.
///
/// On IPv4 the identification is the RTP sequence number and there is no UDP checksum, so that
/// either ROHC version needs one octet. IPv6 must have the checksum, which costs two more.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct InnerHeader {
    /// The sender, of the destination's IP version.
    pub source: SocketAddr,
    /// The subchannel's address and port.
    pub destination: SocketAddr,
    /// The DSCP, 0 to 63.
    #[serde(default)]
    pub dscp: u8,
    /// The TTL or hop limit.
    #[serde(default = "default_ttl")]
    pub ttl: u8,
}

impl InnerHeader {
    /// Best effort from `source` to `destination`.
    pub fn new(source: SocketAddr, destination: SocketAddr) -> Self {
        Self {
            source,
            destination,
            dscp: 0,
            ttl: default_ttl(),
        }
    }
}

/// What has arrived on a feed.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FeedStatus {
    /// RTP packets, duplicates and those that found no header to add included.
    pub packets: u64,
    /// Milliseconds since the last of them; absent before the first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_ms: Option<u64>,
}
