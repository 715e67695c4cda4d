//! The bodies of MB2-C's commands (TS 29.468 6.6) and their groups (6.4).

use std::net::IpAddr;

use bytes::Bytes;

use super::{
    AllocationResult, BearerEvent, BearerResult, DeallocationResult, Diagnostic, FecResult,
    RohcResult,
};
use crate::codec::dictionary::MBMS_BEARER_REQUEST;
use crate::codec::{Fault, Message, ResultCode, Time};
use crate::{
    Action, CellList, FilterRule, FlowId, Qos, ServiceArea, SessionDuration, SupportedFeatures,
    Tmgi,
};

/// The most MBMS-Bearer-Request AVPs in one GAR.
pub const MAX_BEARER_REQUESTS: usize = 4096;

grouped! {
    /// GCS-Action-Request. One that asks for nothing is a heartbeat.
    pub struct Gar {
        /// The server's own features.
        features: Vec<SupportedFeatures> = SUPPORTED_FEATURES,
        /// TMGIs to allocate or renew.
        allocation: Option<AllocationRequest> = TMGI_ALLOCATION_REQUEST,
        /// TMGIs to give back; an empty list means all.
        deallocation: Option<TmgiList> = TMGI_DEALLOCATION_REQUEST,
        /// Bearers to activate, modify or deactivate.
        bearers: Vec<BearerRequest> = MBMS_BEARER_REQUEST,
        /// Rises when the server restarts with loss of state.
        restart_counter: Option<u32> = RESTART_COUNTER,
    }
}

impl Gar {
    /// The body of `request`, unless it has more than [`MAX_BEARER_REQUESTS`].
    pub fn read(request: &Message) -> Result<Self, Fault> {
        match request
            .avps
            .all(&MBMS_BEARER_REQUEST)
            .nth(MAX_BEARER_REQUESTS)
        {
            None => request.body(),
            Some(excess) => Err(Fault::about(
                ResultCode::AVP_OCCURS_TOO_MANY_TIMES,
                excess.clone(),
                &format!("may occur at most {MAX_BEARER_REQUESTS} times"),
            )),
        }
    }

    /// Whether it asks for nothing.
    pub fn is_heartbeat(&self) -> bool {
        self.allocation.is_none() && self.deallocation.is_none() && self.bearers.is_empty()
    }
}

grouped! {
    /// GCS-Action-Answer.
    pub struct Gaa {
        /// The BM-SC's own features.
        features: Vec<SupportedFeatures> = SUPPORTED_FEATURES,
        /// The TMGIs granted.
        allocation: Option<AllocationResponse> = TMGI_ALLOCATION_RESPONSE,
        /// One for each TMGI given back.
        deallocations: Vec<DeallocationResponse> = TMGI_DEALLOCATION_RESPONSE,
        /// One for each bearer request, in the same order.
        bearers: Vec<BearerResponse> = MBMS_BEARER_RESPONSE,
        /// Rises when the BM-SC restarts with loss of state.
        restart_counter: Option<u32> = RESTART_COUNTER,
    }
}

grouped! {
    /// GCS-Notification-Request. One that tells nothing is a heartbeat.
    pub struct Gnr {
        /// TMGIs that have expired.
        expired: Option<TmgiList> = TMGI_EXPIRY,
        /// What happened to bearers.
        bearers: Vec<BearerNotification> = MBMS_BEARER_EVENT_NOTIFICATION,
        /// The BM-SC's counter.
        restart_counter: Option<u32> = RESTART_COUNTER,
    }
}

grouped! {
    /// GCS-Notification-Answer.
    pub struct Gna {
        /// The server's counter.
        restart_counter: Option<u32> = RESTART_COUNTER,
    }
}

grouped! {
    /// TMGI-Allocation-Request.
    pub struct AllocationRequest {
        /// How many new TMGIs are wanted.
        count: Option<u32> = TMGI_NUMBER,
        /// TMGIs to renew.
        renew: Vec<Tmgi> = TMGI,
    }
}

grouped! {
    /// TMGI-Allocation-Response.
    pub struct AllocationResponse {
        /// All that were renewed or allocated.
        tmgis: Vec<Tmgi> = TMGI,
        /// The time until they expire.
        lifetime: Option<SessionDuration> = MBMS_SESSION_DURATION,
        /// Absent means success.
        result: Option<AllocationResult> = TMGI_ALLOCATION_RESULT,
    }
}

grouped! {
    /// TMGI-Deallocation-Request or TMGI-Expiry.
    pub struct TmgiList {
        /// The TMGIs.
        tmgis: Vec<Tmgi> = TMGI,
    }
}

impl From<Vec<Tmgi>> for TmgiList {
    fn from(tmgis: Vec<Tmgi>) -> Self {
        Self { tmgis }
    }
}

grouped! {
    /// TMGI-Deallocation-Response.
    pub struct DeallocationResponse {
        /// Which TMGI.
        tmgi: Tmgi = TMGI,
        /// Absent means success.
        result: Option<DeallocationResult> = TMGI_DEALLOCATION_RESULT,
    }
}

grouped! {
    /// MBMS-Bearer-Request.
    pub struct BearerRequest {
        /// What to do.
        action: Action = MBMS_STARTSTOP_INDICATION,
        /// The bearer's TMGI. A START without one gets a new one.
        tmgi: Option<Tmgi> = TMGI,
        /// The bearer within its TMGI.
        flow_id: Option<FlowId> = MBMS_FLOW_IDENTIFIER,
        /// Class, bit rates and priority.
        qos: Option<Qos> = QOS_INFORMATION,
        /// Where to broadcast, by service area.
        area: Option<ServiceArea> = MBMS_SERVICE_AREA,
        /// When to set the bearer up.
        start_time: Option<Time> = MBMS_START_TIME,
        /// 1 asks for MB2-U to be secured.
        security: Option<u32> = MB2U_SECURITY,
        /// Where to broadcast, by cell.
        cells: Option<CellList> = MBMS_CELL_LIST,
        /// The SDP that asks for FEC.
        fec: Option<Bytes> = FEC_REQUEST,
        /// Flows to compress.
        rohc: Vec<RohcRequest> = ROHC_REQUEST,
        /// MAX_CID of the ROHC channel.
        max_cid: Option<u32> = ROHC_MAX_CID,
    }
}

impl BearerRequest {
    /// Activates a bearer on a new TMGI.
    pub fn start(qos: Qos, area: ServiceArea) -> Self {
        Self {
            qos: Some(qos),
            area: Some(area),
            ..Self::default()
        }
    }

    /// Modifies a bearer, once the fields to change are set.
    pub fn update(tmgi: Tmgi, flow_id: FlowId) -> Self {
        Self {
            action: Action::Update,
            tmgi: Some(tmgi),
            flow_id: Some(flow_id),
            ..Self::default()
        }
    }

    /// Deactivates a bearer.
    pub fn stop(tmgi: Tmgi, flow_id: FlowId) -> Self {
        Self {
            action: Action::Stop,
            ..Self::update(tmgi, flow_id)
        }
    }

    /// Ends compression on a bearer. MB2-C has no such procedure: this is an extension of mbms.
    pub fn release_rohc(tmgi: Tmgi, flow_id: FlowId) -> Self {
        Self {
            max_cid: Some(0),
            ..Self::update(tmgi, flow_id)
        }
    }
}

grouped! {
    /// ROHC-Request.
    pub struct RohcRequest {
        /// Flow-Descriptions; see [`FilterRule`].
        flows: Vec<String> = FLOW_DESCRIPTION,
        /// Seconds between full headers.
        full_header_period: Option<f32> = ROHC_FULL_HEADER_PERIODICITY,
        /// The profile's identifier.
        profile: u32 = ROHC_PROFILE,
    }
}

impl RohcRequest {
    /// Compresses these flows with this profile.
    pub fn new(profile: u32, flows: impl IntoIterator<Item = FilterRule>) -> Self {
        let flows = flows.into_iter().map(|flow| flow.to_string()).collect();
        Self {
            flows,
            full_header_period: None,
            profile,
        }
    }
}

grouped! {
    /// MBMS-Bearer-Response.
    pub struct BearerResponse {
        /// The bearer's TMGI.
        tmgi: Option<Tmgi> = TMGI,
        /// The bearer within its TMGI.
        flow_id: Option<FlowId> = MBMS_FLOW_IDENTIFIER,
        /// The time until the TMGI expires.
        lifetime: Option<SessionDuration> = MBMS_SESSION_DURATION,
        /// Absent means success.
        result: Option<BearerResult> = MBMS_BEARER_RESULT,
        /// Where to send MB2-U.
        addresses: Vec<IpAddr> = BMSC_ADDRESS,
        /// The UDP port there.
        port: Option<u32> = BMSC_PORT,
        /// 1 if MB2-U is secured.
        security: Option<u32> = MB2U_SECURITY,
        /// The frequencies of the broadcast.
        radio_frequencies: Vec<u32> = RADIO_FREQUENCY,
        /// The outcomes of ROHC and FEC.
        protocols: Vec<ProtocolResult> = USERPLANE_PROTOCOL_RESULT,
        /// The reason for a failure, in words.
        reason: Option<String> = ERROR_MESSAGE,
    }
}

impl BearerResponse {
    /// The result, stated or implied.
    pub fn outcome(&self) -> BearerResult {
        self.result.unwrap_or(BearerResult::SUCCESS)
    }
}

grouped! {
    /// Userplane-Protocol-Result.
    pub struct ProtocolResult {
        /// The flows meant; none means all.
        flows: Vec<String> = FLOW_DESCRIPTION,
        /// The outcome of ROHC.
        rohc: Option<RohcResult> = ROHC_RESULT,
        /// The outcome of FEC.
        fec: Option<FecResult> = FEC_RESULT,
        /// The reason for a failure, in words.
        reason: Option<String> = ERROR_MESSAGE,
    }
}

grouped! {
    /// MBMS-Bearer-Event-Notification.
    pub struct BearerNotification {
        /// The bearer's TMGI.
        tmgi: Tmgi = TMGI,
        /// The bearer within its TMGI.
        flow_id: FlowId = MBMS_FLOW_IDENTIFIER,
        /// What happened.
        event: BearerEvent = MBMS_BEARER_EVENT,
        /// Why.
        diagnostic: Option<Diagnostic> = MBMS_BEARER_EVENT_DIAGNOSTIC_INFO,
        /// Later outcomes of ROHC and FEC.
        protocols: Vec<ProtocolResult> = USERPLANE_PROTOCOL_RESULT,
    }
}
