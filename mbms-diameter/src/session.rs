//! What describes a bearer on both MB2-C and SGmb.

use std::time::Duration;

use crate::codec::dictionary::THREE_GPP;
use crate::codec::{Avp, Fault, Value};

enumerated! {
    /// MBMS-StartStop-Indication.
    pub enum Action {
        /// Activate a bearer.
        Start = 0,
        /// Deactivate it.
        Stop = 1,
        /// Modify it.
        Update = 2,
        /// Test the path; SGmb only.
        Heartbeat = 3,
    }
}

grouped! {
    /// QoS-Information, as far as MBMS uses it. Rates are in bits a second.
    pub struct Qos {
        /// QoS-Class-Identifier.
        qci: Option<u32> = QOS_CLASS_IDENTIFIER,
        /// Max-Requested-Bandwidth-DL.
        max_bit_rate: Option<u32> = MAX_REQUESTED_BANDWIDTH_DL,
        /// Guaranteed-Bitrate-DL.
        guaranteed_bit_rate: Option<u32> = GUARANTEED_BITRATE_DL,
        /// Allocation-Retention-Priority.
        arp: Option<Arp> = ALLOCATION_RETENTION_PRIORITY,
    }
}

impl Qos {
    /// A bearer of this class, whose maximum is its guaranteed bit rate.
    pub fn new(qci: u32, bit_rate: u32) -> Self {
        Self {
            qci: Some(qci),
            max_bit_rate: Some(bit_rate),
            guaranteed_bit_rate: Some(bit_rate),
            arp: None,
        }
    }
}

grouped! {
    /// Allocation-Retention-Priority.
    #[derive(Copy)]
    pub struct Arp {
        /// From 1, the highest, to 15.
        level: u32 = PRIORITY_LEVEL,
        /// Whether the bearer may displace others; by default not.
        capability: Option<PreEmption> = PRE_EMPTION_CAPABILITY,
        /// Whether others may displace it; by default they may.
        vulnerability: Option<PreEmption> = PRE_EMPTION_VULNERABILITY,
    }
}

impl Arp {
    /// A priority with both flags stated.
    pub fn new(level: u32, may_pre_empt: bool, vulnerable: bool) -> Self {
        let flag = |enabled| {
            Some(if enabled {
                PreEmption::Enabled
            } else {
                PreEmption::Disabled
            })
        };
        Self {
            level,
            capability: flag(may_pre_empt),
            vulnerability: flag(vulnerable),
        }
    }

    /// Whether the bearer may displace others.
    pub fn may_pre_empt(&self) -> bool {
        self.capability == Some(PreEmption::Enabled)
    }

    /// Whether others may displace it.
    pub fn is_vulnerable(&self) -> bool {
        self.vulnerability != Some(PreEmption::Disabled)
    }
}

enumerated! {
    /// Pre-emption-Capability or Pre-emption-Vulnerability.
    pub enum PreEmption {
        /// Yes.
        Enabled = 0,
        /// No.
        Disabled = 1,
    }
}

/// MBMS-Session-Duration (TS 29.061 17.7.7): whole seconds up to 19 days; zero is indefinite.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SessionDuration(pub Duration);

const DAY: u64 = 86_400;
const MAX_DAYS: u64 = 18;
const DAY_BITS: u32 = 7;

impl SessionDuration {
    /// The longest that the AVP can hold.
    pub const MAX: Duration = Duration::from_secs((MAX_DAYS + 1) * DAY);
}

impl Value for SessionDuration {
    fn decode(avp: &Avp) -> Result<Self, Fault> {
        let [a, b, c] = Value::decode(avp)?;
        let packed = u64::from(u32::from_be_bytes([0, a, b, c]));
        let (seconds, days) = (packed >> DAY_BITS, packed % (1 << DAY_BITS));
        Ok(Self(Duration::from_secs(days * DAY + seconds)))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let total = self.0.min(Self::MAX).as_secs();
        let days = (total / DAY).min(MAX_DAYS);
        out.extend(&((total - days * DAY) << DAY_BITS | days).to_be_bytes()[5..]);
    }
}

bits! {
    /// Feature list 1. SGmb has only the first two.
    pub struct Features {
        HEARTBEAT = 0 "heartbeat",
        CELL_LIST = 1 "cell list",
        LOCAL_USER_PLANE = 2 "localized user plane",
        FEC = 3 "FEC",
        ROHC = 4 "ROHC",
        IPV4V6 = 5 "IPv4v6",
    }
}

grouped! {
    /// Supported-Features (TS 29.229 6.3.29).
    pub struct SupportedFeatures {
        /// Whose list it is.
        vendor: Option<u32> = VENDOR_ID,
        /// Which of that vendor's lists.
        list: Option<u32> = FEATURE_LIST_ID,
        /// The features.
        features: Option<Features> = FEATURE_LIST,
    }
}

impl Features {
    /// The AVPs that announce these features.
    pub fn announce(self) -> Vec<SupportedFeatures> {
        vec![SupportedFeatures {
            vendor: Some(THREE_GPP),
            list: Some(1),
            features: Some(self),
        }]
    }

    /// The features that these AVPs announce, if they speak of list 1.
    pub fn announced(avps: &[SupportedFeatures]) -> Option<Self> {
        let ours = |avp: &&SupportedFeatures| {
            avp.vendor.is_none_or(|vendor| vendor == THREE_GPP) && avp.list.is_none_or(|id| id == 1)
        };
        avps.iter().find(ours)?.features
    }
}
