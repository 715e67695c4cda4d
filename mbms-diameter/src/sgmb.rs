//! SGmb (TS 29.061 clause 20): between the BM-SC and the MBMS gateway.

use std::net::{IpAddr, SocketAddr};

use crate::codec::BareAddress;
use crate::node::Application;
use crate::{Action, CellList, FlowId, Qos, ServiceArea, SessionDuration, SupportedFeatures, Tmgi};

/// The command code of RAR and RAA.
pub const RE_AUTH: u32 = 258;
/// The command code of ASR and ASA.
pub const ABORT_SESSION: u32 = 274;
/// The command code of STR and STA.
pub const SESSION_TERMINATION: u32 = 275;

/// The UDP port to which multicast SGi-mb is sent.
pub const MULTICAST_PORT: u16 = 927;

/// The BM-SC's side of SGmb.
pub const BMSC: Application = Application {
    id: 16_777_292,
    serves: &[RE_AUTH, SESSION_TERMINATION],
    stateless: false,
};

/// The gateway's side of SGmb.
pub const GATEWAY: Application = Application {
    serves: &[RE_AUTH, ABORT_SESSION],
    ..BMSC
};

enumerated! {
    /// MBMS-User-Data-Mode-Indication.
    pub enum DataMode {
        /// Unicast only.
        Unicast = 0,
        /// In a RAR, both are offered; in an RAA, multicast is chosen.
        Multicast = 1,
    }
}

bits! {
    /// MBMS-Flags.
    pub struct Flags {
        RE_ESTABLISHMENT = 0 "session re-establishment",
        LOCAL_RELEASE = 1 "local release only",
    }
}

bits! {
    /// Diagnostic-Info.
    pub struct DiagnosticInfo {
        USER_PLANE_FAILURE = 0 "user-plane failure",
    }
}

grouped! {
    /// Re-Auth-Request: starts, updates or stops a session, or is a heartbeat.
    pub struct Rar {
        /// Re-Auth-Request-Type, always 0.
        request_type: Option<u32> = RE_AUTH_REQUEST_TYPE,
        /// What to do.
        action: Action = MBMS_STARTSTOP_INDICATION,
        /// The BM-SC's features, in a session's first request.
        features: Vec<SupportedFeatures> = SUPPORTED_FEATURES,
        /// The bearer's TMGI.
        tmgi: Option<Tmgi> = TMGI,
        /// The bearer within its TMGI.
        flow_id: Option<FlowId> = MBMS_FLOW_IDENTIFIER,
        /// Where to broadcast, by service area.
        area: Option<ServiceArea> = MBMS_SERVICE_AREA,
        /// Where to broadcast, by cell.
        cells: Option<CellList> = MBMS_CELL_LIST,
        /// Class, bit rates and priority.
        qos: Option<Qos> = QOS_INFORMATION,
        /// The time left.
        duration: Option<SessionDuration> = MBMS_SESSION_DURATION,
        /// Seconds until the first data, minus one.
        time_to_data: Option<u8> = MBMS_TIME_TO_DATA_TRANSFER,
        /// 0 UTRAN, 1 E-UTRAN, 2 both.
        access: Option<u32> = MBMS_ACCESS_INDICATOR,
        /// The MMEs with IPv4 addresses.
        mmes_v4: Vec<BareAddress> = SGSN_ADDRESS,
        /// The MMEs with IPv6 addresses.
        mmes_v6: Vec<BareAddress> = SGSN_IPV6_ADDRESS,
        /// 1 asks for a unicast port.
        port_required: Option<u32> = MBMS_GW_UDP_PORT_INDICATOR,
        /// Whether multicast SGi-mb is offered.
        data_mode: Option<DataMode> = MBMS_USER_DATA_MODE_INDICATION,
        /// The IPv4 source of multicast SGi-mb.
        source_v4: Option<BareAddress> = MBMS_BMSC_SSM_IP_ADDRESS,
        /// The IPv6 source of multicast SGi-mb.
        source_v6: Option<BareAddress> = MBMS_BMSC_SSM_IPV6_ADDRESS,
        /// The IPv4 group of multicast SGi-mb.
        group_v4: Option<BareAddress> = MBMS_GW_SSM_IP_ADDRESS,
        /// The IPv6 group of multicast SGi-mb.
        group_v6: Option<BareAddress> = MBMS_GW_SSM_IPV6_ADDRESS,
        /// The source port of multicast SGi-mb.
        source_port: Option<u16> = MBMS_BMSC_SSM_UDP_PORT,
        /// MBMS-Flags.
        flags: Option<Flags> = MBMS_FLAGS,
        /// The sender's counter.
        restart_counter: Option<u32> = RESTART_COUNTER,
    }
}

/// An address in the AVP of its family: IPv4 first, then IPv6.
fn by_family(address: IpAddr) -> (Option<BareAddress>, Option<BareAddress>) {
    let bare = BareAddress(address);
    (
        address.is_ipv4().then_some(bare),
        address.is_ipv6().then_some(bare),
    )
}

impl Rar {
    /// A request with nothing but its kind and the sender's Restart-Counter.
    pub fn new(action: Action, restart_counter: u32) -> Self {
        Self {
            request_type: Some(0),
            action,
            restart_counter: Some(restart_counter),
            ..Self::default()
        }
    }

    /// Lists the MMEs.
    pub fn set_mmes(&mut self, mmes: &[IpAddr]) {
        (self.mmes_v4, self.mmes_v6) = mmes
            .iter()
            .copied()
            .map(BareAddress)
            .partition(|mme| mme.0.is_ipv4());
    }

    /// Offers multicast SGi-mb from `source` to `group`.
    pub fn offer_multicast(&mut self, source: SocketAddr, group: IpAddr) {
        self.data_mode = Some(DataMode::Multicast);
        (self.source_v4, self.source_v6) = by_family(source.ip());
        (self.group_v4, self.group_v6) = by_family(group);
        self.source_port = Some(source.port());
    }

    /// The source and the group of multicast SGi-mb, if it is offered in full.
    pub fn multicast_offer(&self) -> Option<(SocketAddr, IpAddr)> {
        self.data_mode.filter(|mode| *mode == DataMode::Multicast)?;
        let (source, group) = self
            .source_v4
            .zip(self.group_v4)
            .or(self.source_v6.zip(self.group_v6))?;
        Some((SocketAddr::new(source.0, self.source_port?), group.0))
    }
}

grouped! {
    /// Re-Auth-Answer.
    pub struct Raa {
        /// The kind of request that is answered.
        action: Option<Action> = MBMS_STARTSTOP_INDICATION,
        /// The features that both sides have.
        features: Vec<SupportedFeatures> = SUPPORTED_FEATURES,
        /// The gateway's choice of SGi-mb.
        data_mode: Option<DataMode> = MBMS_USER_DATA_MODE_INDICATION,
        /// The gateway's IPv4 address for unicast SGi-mb.
        address_v4: Option<BareAddress> = MBMS_GGSN_ADDRESS,
        /// Its IPv6 address.
        address_v6: Option<BareAddress> = MBMS_GGSN_IPV6_ADDRESS,
        /// The UDP port there.
        port: Option<u16> = MBMS_GW_UDP_PORT,
        /// The sender's counter.
        restart_counter: Option<u32> = RESTART_COUNTER,
    }
}

impl Raa {
    /// Chooses unicast SGi-mb to `destination`.
    pub fn choose_unicast(&mut self, destination: SocketAddr) {
        self.data_mode = Some(DataMode::Unicast);
        (self.address_v4, self.address_v6) = by_family(destination.ip());
        self.port = Some(destination.port());
    }

    /// Each destination given for unicast SGi-mb, IPv4 first.
    pub fn unicast(&self) -> impl Iterator<Item = SocketAddr> {
        let addresses = self.address_v4.into_iter().chain(self.address_v6);
        addresses.filter_map(|address| Some(SocketAddr::new(address.0, self.port?)))
    }
}

grouped! {
    /// Session-Termination-Request: the gateway has ended a session.
    pub struct Str {
        /// Termination-Cause.
        cause: Option<u32> = TERMINATION_CAUSE,
        /// More about the cause.
        diagnostic: Option<DiagnosticInfo> = DIAGNOSTIC_INFO,
    }
}
