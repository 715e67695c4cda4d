//! A flow: a match, the stages to run, and a destination.
//!
//! The structs are non-exhaustive so that stages can be added: start from `new`, then set fields.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::Feed;

/// One stream of datagrams through the data plane. The stages run in the order of the fields.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Flow {
    /// Which datagrams belong to the flow.
    pub input: Input,
    /// Further inputs, which take bare RTP and make IP packets of it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub feeds: Vec<Feed>,
    /// Compress the payload, an IP packet. Without this the payload is never looked into.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rohc: Option<Rohc>,
    /// Drop what exceeds this many bits a second, counted after compression.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_bit_rate: Option<u64>,
    /// Add SYNC (TS 25.446).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sync: Option<SyncSettings>,
    /// Add GTP-U with this tunnel identifier, for M1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub teid: Option<u32>,
    /// Where the result goes.
    pub output: Output,
}

impl Flow {
    /// A flow that forwards payloads as they are.
    pub fn new(input: Input, output: Output) -> Self {
        Self {
            input,
            feeds: Vec::new(),
            rohc: None,
            max_bit_rate: None,
            sync: None,
            teid: None,
            output,
        }
    }
}

/// The UDP datagrams that a flow takes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Input {
    /// Their destination: an address of the host, or a multicast group, which is then joined.
    pub address: SocketAddr,
    /// Who may send. A group is joined by source when every entry is a single address.
    pub senders: Vec<IpNet>,
    /// Groups only: the source port, which tells apart the flows that share a group and port.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source_port: Option<u16>,
    /// Groups only: the interface to join on, where the routing table should not decide.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
}

impl Input {
    /// Datagrams from `senders` to `address`.
    pub fn new(address: SocketAddr, senders: Vec<IpNet>) -> Self {
        Self {
            address,
            senders,
            source_port: None,
            interface: None,
        }
    }
}

/// Where a flow's datagrams go.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Output {
    /// A host or a multicast group.
    pub destination: SocketAddr,
    /// The source address; by default the route's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<IpAddr>,
    /// The source port; by default the data plane chooses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source_port: Option<u16>,
    /// The interface to send on, where the routing table should not decide.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    /// The DSCP, 0 to 63.
    #[serde(default)]
    pub dscp: u8,
    /// The TTL or hop limit.
    #[serde(default = "default_ttl")]
    pub ttl: u8,
}

pub(crate) fn default_ttl() -> u8 {
    64
}

impl Output {
    /// Best effort to `destination`, as the routing table says.
    pub fn new(destination: SocketAddr) -> Self {
        Self {
            destination,
            source: None,
            source_port: None,
            interface: None,
            dscp: 0,
            ttl: default_ttl(),
        }
    }
}

/// A flow's ROHC channel. Packets that match no rule take profile 0x0000.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Rohc {
    /// MAX_CID, at most 16383. Changing it restarts the channel with full headers.
    pub max_cid: u16,
    /// The first rule that matches a packet applies.
    pub rules: Vec<RohcRule>,
}

impl Rohc {
    /// A channel with these rules.
    pub fn new(max_cid: u16, rules: Vec<RohcRule>) -> Self {
        Self { max_cid, rules }
    }
}

/// How to compress the inner packets that match a filter.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RohcRule {
    /// Which inner UDP packets are meant.
    pub filter: PacketFilter,
    /// Their profile.
    pub profile: RohcProfile,
    /// The longest time between full headers.
    #[serde(default = "default_full_header_period_ms")]
    pub full_header_period_ms: u32,
}

/// The interval at which Map Group To Bearer repeats (TS 24.380, timer T16).
fn default_full_header_period_ms() -> u32 {
    500
}

impl RohcRule {
    /// A rule with a full header every 0.5 s.
    pub fn new(filter: PacketFilter, profile: RohcProfile) -> Self {
        Self {
            filter,
            profile,
            full_header_period_ms: default_full_header_period_ms(),
        }
    }
}

/// A filter on inner UDP packets. An absent field matches anything.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PacketFilter {
    /// Source addresses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<IpNet>,
    /// Source port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source_port: Option<u16>,
    /// Destination addresses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination: Option<IpNet>,
    /// Destination port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination_port: Option<u16>,
}

impl PacketFilter {
    /// Whether a datagram between these two ends is meant.
    pub fn matches(&self, source: SocketAddr, destination: SocketAddr) -> bool {
        self.destination_port
            .is_none_or(|port| port == destination.port())
            && self.source_port.is_none_or(|port| port == source.port())
            && self
                .destination
                .is_none_or(|net| net.contains(&destination.ip()))
            && self.source.is_none_or(|net| net.contains(&source.ip()))
    }
}

/// A compressing ROHC profile. In JSON it is its identifier as text, such as `"0x0101"`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum RohcProfile {
    /// RTP/UDP/IP, RFC 3095.
    #[serde(rename = "0x0001")]
    Rtp,
    /// UDP/IP, RFC 3095.
    #[serde(rename = "0x0002")]
    Udp,
    /// RTP/UDP/IP, RFC 5225.
    #[serde(rename = "0x0101")]
    RtpV2,
    /// UDP/IP, RFC 5225.
    #[serde(rename = "0x0102")]
    UdpV2,
}

impl RohcProfile {
    /// Whether this is a ROHCv2 profile. One channel cannot mix versions (RFC 5795 5.1.2).
    pub fn is_v2(self) -> bool {
        matches!(self, Self::RtpV2 | Self::UdpV2)
    }
}

/// A flow's SYNC timing. Lengths are multiples of 10 ms, the unit of the timestamp.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SyncSettings {
    /// The length of a synchronisation sequence.
    pub sequence_ms: u32,
    /// The MCH scheduling period (MSP), a multiple of the sequence length.
    pub msp_ms: u32,
    /// The synchronisation period, at which timestamps wrap: a multiple of the MSP, at most 600 s.
    pub period_ms: u32,
    /// The allowance for the way to the farthest eNB and its processing.
    pub delay_ms: u32,
    /// When the first period began, counted from 1970 on the data plane's clock.
    pub epoch_ms: u64,
    /// The PDU that closes each sequence.
    pub closing: Closing,
    /// How many further copies of the closing PDU are sent.
    pub closing_repeats: u8,
}

impl Default for SyncSettings {
    fn default() -> Self {
        Self {
            sequence_ms: 80,
            msp_ms: 80,
            period_ms: 600_000,
            delay_ms: 80,
            epoch_ms: 0,
            closing: Closing::Type0,
            closing_repeats: 0,
        }
    }
}

/// The PDU type that ends a synchronisation sequence.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Closing {
    /// Counters only.
    Type0,
    /// Counters and the length of each packet.
    Type3,
}
