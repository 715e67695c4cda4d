//! The outcomes that MB2-C reports (TS 29.468 6.4).

use std::fmt;

use crate::codec::{Avp, Fault, Value};

bits! {
    /// MBMS-Bearer-Result.
    pub struct BearerResult {
        SUCCESS = 0 "success",
        NOT_AUTHORIZED = 1 "not authorized",
        NO_RESOURCES = 2 "resources exceeded",
        UNKNOWN_TMGI = 3 "unknown TMGI",
        TMGI_NOT_IN_USE = 4 "the TMGI has no bearer",
        OVERLAPPING_AREA = 5 "the area overlaps another of this TMGI",
        UNKNOWN_FLOW = 6 "unknown flow identifier",
        QOS_REFUSED = 7 "QoS refused",
        UNKNOWN_AREA = 8 "unknown service area",
        AREA_REFUSED = 9 "service area refused",
        BAD_START_TIME = 10 "unacceptable start time",
        INVALID_COMBINATION = 11 "invalid combination of AVPs",
        SYSTEM_ERROR = 12 "system error",
        ONGOING = 13 "activation ongoing",
    }
}

bits! {
    /// TMGI-Allocation-Result.
    pub struct AllocationResult {
        SUCCESS = 0 "success",
        NOT_AUTHORIZED = 1 "not authorized",
        NO_RESOURCES = 2 "resources exceeded",
        UNKNOWN_TMGI = 3 "unknown TMGI",
        OVER_QUOTA = 4 "too many TMGIs requested",
        SYSTEM_ERROR = 5 "system error",
    }
}

bits! {
    /// TMGI-Deallocation-Result.
    pub struct DeallocationResult {
        SUCCESS = 0 "success",
        NOT_AUTHORIZED = 1 "not authorized",
        UNKNOWN_TMGI = 2 "unknown TMGI",
        SYSTEM_ERROR = 3 "system error",
    }
}

bits! {
    /// MBMS-Bearer-Event.
    pub struct BearerEvent {
        TERMINATED = 0 "terminated",
        ACTIVATED = 1 "activated",
        USER_PLANE = 2 "user-plane event",
        START_FAILED = 3 "activation at the start time failed",
    }
}

bits! {
    /// ROHC-Result.
    pub struct RohcResult {
        SUCCESS = 0 "success",
        TRYING = 1 "trying",
        NOT_AUTHORIZED = 2 "not authorized",
        NO_RESOURCES = 3 "resources exceeded",
        UNKNOWN_PROFILE = 4 "unknown profile",
        SYSTEM_ERROR = 5 "system error",
        NO_TRAFFIC = 6 "ended for lack of traffic",
    }
}

bits! {
    /// FEC-Result.
    pub struct FecResult {
        SUCCESS = 0 "success",
        TRYING = 1 "trying",
        NOT_AUTHORIZED = 2 "not authorized",
        NO_RESOURCES = 3 "resources exceeded",
        UNKNOWN_CONFIGURATION = 4 "unknown configuration",
        BAD_SDP = 5 "invalid SDP",
        SYSTEM_ERROR = 6 "system error",
        NO_TRAFFIC = 7 "ended for lack of traffic",
    }
}

/// MBMS-Bearer-Event-Diagnostic-Info: why a bearer ended or failed to start.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Diagnostic(pub u32);

impl Diagnostic {
    /// The TMGI expired.
    pub const TMGI_EXPIRED: Self = Self(0);
    /// The gateway did not establish the session.
    pub const GATEWAY_NOT_ESTABLISHED: Self = Self(1);
    /// The SGmb path is down for now.
    pub const PATH_FAILURE_TRANSIENT: Self = Self(2);
    /// The SGmb path is down for good.
    pub const PATH_FAILURE_LASTING: Self = Self(3);
    /// The gateway's user plane failed.
    pub const GATEWAY_USER_PLANE_FAILURE: Self = Self(4);
    /// The gateway reported a permanent error.
    pub const GATEWAY_PERMANENT_ERROR: Self = Self(5);
    /// The gateway reported a transient error.
    pub const GATEWAY_TRANSIENT_ERROR: Self = Self(6);
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::TMGI_EXPIRED => "the TMGI expired",
            Self::GATEWAY_NOT_ESTABLISHED => "the gateway did not establish the session",
            Self::PATH_FAILURE_TRANSIENT => "transient SGmb path failure",
            Self::PATH_FAILURE_LASTING => "lasting SGmb path failure",
            Self::GATEWAY_USER_PLANE_FAILURE => "the gateway's user plane failed",
            Self::GATEWAY_PERMANENT_ERROR => "permanent error at the gateway",
            Self::GATEWAY_TRANSIENT_ERROR => "transient error at the gateway",
            Self(other) => return write!(f, "diagnostic {other}"),
        })
    }
}

impl Value for Diagnostic {
    fn decode(avp: &Avp) -> Result<Self, Fault> {
        u32::decode(avp).map(Self)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
    }
}
