//! Channel settings.

use core::time::Duration;

use crate::{ConfigError, Version};

/// The largest MAX_CID (RFC 5795 5.1.1). Above 15 a channel uses large CIDs.
pub const MAX_CID: u16 = 16383;

/// The most packets that a compressor's window can span.
pub(crate) const MAX_WINDOW: u8 = 14;

const DEFAULT_WINDOW: u8 = 4;

/// The settings of a [`Compressor`](crate::Compressor): start from `new`, then set fields.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CompressorConfig {
    /// The channel's family of profiles.
    pub version: Version,
    /// The highest CID, at most [`MAX_CID`].
    pub max_cid: u16,
    /// The length of the MCH scheduling period (MSP), where packets are sent in such bunches.
    /// Full headers then follow [`Time::msp`](crate::Time::msp) instead of the clock.
    pub msp: Option<Duration>,
    /// How many full headers open a context: 1 to 14, by default 3.
    pub repetitions: u8,
    /// A header can be decoded from any of this many packets before it, so a change is repeated
    /// this often and one fewer may be lost in a row: 1 to 14, by default 4.
    pub window: u8,
    /// Use vector instructions where the target has them. The output is the same either way.
    pub vector: bool,
}

impl CompressorConfig {
    /// Settings that suit voice, without an MSP.
    pub const fn new(version: Version, max_cid: u16) -> Self {
        Self {
            version,
            max_cid,
            msp: None,
            repetitions: 3,
            window: DEFAULT_WINDOW,
            vector: true,
        }
    }

    /// Checks the settings as [`Compressor::new`](crate::Compressor::new) does.
    pub fn validate(&self) -> Result<(), ConfigError> {
        if self.max_cid > MAX_CID {
            Err(ConfigError::MaxCid)
        } else if self.msp.is_some_and(|msp| msp.is_zero()) {
            Err(ConfigError::Msp)
        } else if !(1..=MAX_WINDOW).contains(&self.repetitions) {
            Err(ConfigError::Repetitions)
        } else if !(1..=MAX_WINDOW).contains(&self.window) {
            Err(ConfigError::Window)
        } else {
            Ok(())
        }
    }
}

/// The settings of a [`Decompressor`](crate::Decompressor): start from `new`, then set fields.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DecompressorConfig {
    /// The channel's family of profiles.
    pub version: Version,
    /// The highest CID, at most [`MAX_CID`].
    pub max_cid: u16,
    /// Report all packets in their order of arrival, as a capture needs. By default only each
    /// context's packets keep their order, so that one stream's doubt does not delay another.
    pub in_order: bool,
    /// How long a packet may wait for confirmation; by default 1 s. One whose CRC and arrival
    /// time point to different readings may wait four times as long.
    pub max_hold: Duration,
    /// The compressor's window: after a loss of this many packets in a row, what follows is held
    /// until it is confirmed. 1 to 14, by default 4.
    pub window: u8,
}

impl DecompressorConfig {
    /// Settings that suit a listener.
    pub const fn new(version: Version, max_cid: u16) -> Self {
        Self {
            version,
            max_cid,
            in_order: false,
            max_hold: Duration::from_secs(1),
            window: DEFAULT_WINDOW,
        }
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        let mut counterpart = CompressorConfig::new(self.version, self.max_cid);
        counterpart.window = self.window;
        counterpart.validate()
    }
}

/// A duration in nanoseconds; 584 years stand for anything longer.
pub(crate) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}
