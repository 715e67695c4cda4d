//! What the receiver found.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};

use serde::Serialize;

/// Everything that was received.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Each bearer, in the order of their identities.
    pub bearers: Vec<BearerReport>,
    /// Datagrams that belong to none.
    pub ignored: Ignored,
}

/// What tells one bearer from another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[non_exhaustive]
pub struct BearerId {
    /// Where it is sent to.
    pub destination: SocketAddr,
    /// Who sends it.
    pub source: IpAddr,
    /// The common TEID on M1; none on SGi-mb.
    pub teid: Option<u32>,
}

impl fmt::Display for BearerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (source, destination) = (self.source, self.destination);
        match self.teid {
            Some(teid) => write!(f, "M1 {source} > {destination} TEID {teid}"),
            None => write!(f, "SGi-mb {source} > {destination}"),
        }
    }
}

/// One bearer.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct BearerReport {
    /// Which.
    #[serde(flatten)]
    pub id: BearerId,
    /// As an eNB sees it.
    pub sync: SyncCounters,
    /// As a client sees it.
    pub client: ClientCounters,
}

/// A bearer as an eNB sees it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SyncCounters {
    /// Intact type 1 PDUs, without duplicates.
    pub data_pdus: u64,
    /// Their payload.
    pub data_octets: u64,
    /// Intact type 0 and type 3 PDUs, without repeats.
    pub closing_pdus: u64,
    /// Further copies of a closing PDU, which are allowed.
    pub closing_repeats: u64,
    /// Data PDUs that, by the counters, end in a spare extension, which is allowed.
    pub spare_extensions: u64,
    /// The least time by which a PDU came before its MSP; negative if one was late.
    pub least_margin_ms: Option<i64>,

    /// Data PDUs that were sent, but never arrived intact.
    pub lost: u64,
    /// Sequences whose closing PDU never arrived, those that are wholly missing included.
    pub unclosed_sequences: u64,
    /// PDUs that arrived after their MSP had begun.
    pub late: u64,
    /// PDUs that arrived after one that was sent later.
    pub misordered: u64,
    /// Further copies of a data PDU.
    pub duplicates: u64,
    /// PDUs with a wrong header CRC.
    pub header_crc_errors: u64,
    /// PDUs with a wrong payload CRC.
    pub payload_crc_errors: u64,
    /// Contradictions among packet numbers, octet counters, totals and length lists.
    pub counter_errors: u64,
    /// PDUs whose timestamp starts no sequence, or lies far ahead of the others.
    pub timestamp_errors: u64,
    /// Times that the stamps moved for good, so that checking began anew.
    pub timestamp_jumps: u64,
    /// PDUs that are cut short, or of a type that LTE does not use.
    pub malformed: u64,

    /// Missing or late packets whose size an eNB could work out: it mutes just their radio blocks.
    pub muted_packets: u64,
    /// MSPs in which it could not, and so silences the whole MCH from the loss on.
    pub muted_msps: u64,
}

/// A bearer as a client sees it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ClientCounters {
    /// IP packets delivered.
    pub restored: u64,
    /// Those of them that came as plain IP, without ROHC.
    pub plain: u64,
    /// How many came by each ROHC profile.
    pub profiles: BTreeMap<String, u64>,
    /// How many came in each ROHC format.
    pub packet_types: BTreeMap<&'static str, u64>,
    /// The sum of the ROHC headers.
    pub rohc_header_octets: u64,
    /// The sum of the IP, UDP and RTP headers that they stood for.
    pub restored_header_octets: u64,
    /// Payloads that gave no packet, by reason.
    pub failed: BTreeMap<&'static str, u64>,
}

/// Datagrams that belong to no bearer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Ignored {
    /// From a source, to a port or with a TEID that was not asked for.
    pub filtered: u64,
    /// On M1, but no G-PDU.
    pub not_gtpu: u64,
    /// No SYNC PDU, on a path where none came before.
    pub not_sync: u64,
    /// Of bearers beyond [`MAX_BEARERS`](crate::MAX_BEARERS).
    pub too_many_bearers: u64,
}
