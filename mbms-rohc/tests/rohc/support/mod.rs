//! Packets, traffic and a channel for the tests.

mod channel;
pub(crate) mod librohc;
mod packet;
pub(crate) mod traffic;

pub(crate) use channel::{Channel, Sent, decompress_all};
use mbms_rohc::Profile;
pub(crate) use packet::Packet;

pub(crate) const MS: u64 = 1_000_000;

pub(crate) const RTP_PROFILES: [Profile; 2] = [Profile::Rtp, Profile::RtpV2];
pub(crate) const PROFILES: [Profile; 4] =
    [Profile::Rtp, Profile::RtpV2, Profile::Udp, Profile::UdpV2];

/// A packet and its time in nanoseconds.
pub(crate) type Timed = (u64, Vec<u8>);
