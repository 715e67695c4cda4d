//! Every AVP that is understood: RFC 6733 4.5, TS 29.468 6.4 and 6.5, TS 29.061 20.5 and 20.5a.
//!
//! Some are listed only so that their M flag is no reason to refuse a request.

use Format::{Address, Fixed, Grouped, Octets};

const IETF: u32 = 0;
pub(crate) const THREE_GPP: u32 = 10415;

/// Whether the M flag is set when sending.
const MANDATORY: bool = true;
const OPTIONAL: bool = false;

#[derive(Debug)]
pub(crate) struct Definition {
    pub(crate) vendor: u32,
    pub(crate) code: u32,
    pub(crate) name: &'static str,
    pub(crate) format: Format,
    pub(crate) mandatory: bool,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Format {
    /// Also the groups whose members are another node's business: Failed-AVP and Proxy-Info.
    Octets,
    Fixed(usize),
    Address,
    Grouped,
}

impl Format {
    pub(crate) fn min_len(self) -> usize {
        match self {
            Octets | Grouped => 0,
            Fixed(len) => len,
            Address => 6,
        }
    }
}

macro_rules! dictionary {
    ($($vendor:ident { $($id:ident = $code:literal $name:literal $format:expr, $flag:ident;)* })*) => {
        $($(
            pub(crate) const $id: Definition = Definition {
                vendor: $vendor,
                code: $code,
                name: $name,
                format: $format,
                mandatory: $flag,
            };
        )*)*

        pub(crate) fn find(vendor: u32, code: u32) -> Option<&'static Definition> {
            match (vendor, code) {
                $($(($vendor, $code) => Some(&$id),)*)*
                _ => None,
            }
        }
    };
}

dictionary! {
    IETF {
        USER_NAME = 1 "User-Name" Octets, MANDATORY;
        FRAMED_IP_ADDRESS = 8 "Framed-IP-Address" Octets, MANDATORY;
        CLASS = 25 "Class" Octets, MANDATORY;
        SESSION_TIMEOUT = 27 "Session-Timeout" Fixed(4), MANDATORY;
        CALLED_STATION_ID = 30 "Called-Station-Id" Octets, MANDATORY;
        PROXY_STATE = 33 "Proxy-State" Octets, MANDATORY;
        EVENT_TIMESTAMP = 55 "Event-Timestamp" Fixed(4), MANDATORY;
        FRAMED_IPV6_PREFIX = 97 "Framed-IPv6-Prefix" Octets, MANDATORY;
        HOST_IP_ADDRESS = 257 "Host-IP-Address" Address, MANDATORY;
        AUTH_APPLICATION_ID = 258 "Auth-Application-Id" Fixed(4), MANDATORY;
        ACCT_APPLICATION_ID = 259 "Acct-Application-Id" Fixed(4), MANDATORY;
        VENDOR_SPECIFIC_APPLICATION_ID = 260 "Vendor-Specific-Application-Id" Grouped, MANDATORY;
        REDIRECT_HOST_USAGE = 261 "Redirect-Host-Usage" Fixed(4), MANDATORY;
        REDIRECT_MAX_CACHE_TIME = 262 "Redirect-Max-Cache-Time" Fixed(4), MANDATORY;
        SESSION_ID = 263 "Session-Id" Octets, MANDATORY;
        ORIGIN_HOST = 264 "Origin-Host" Octets, MANDATORY;
        SUPPORTED_VENDOR_ID = 265 "Supported-Vendor-Id" Fixed(4), MANDATORY;
        VENDOR_ID = 266 "Vendor-Id" Fixed(4), MANDATORY;
        FIRMWARE_REVISION = 267 "Firmware-Revision" Fixed(4), OPTIONAL;
        RESULT_CODE = 268 "Result-Code" Fixed(4), MANDATORY;
        PRODUCT_NAME = 269 "Product-Name" Octets, OPTIONAL;
        DISCONNECT_CAUSE = 273 "Disconnect-Cause" Fixed(4), MANDATORY;
        AUTH_SESSION_STATE = 277 "Auth-Session-State" Fixed(4), MANDATORY;
        ORIGIN_STATE_ID = 278 "Origin-State-Id" Fixed(4), MANDATORY;
        FAILED_AVP = 279 "Failed-AVP" Octets, MANDATORY;
        PROXY_HOST = 280 "Proxy-Host" Octets, MANDATORY;
        ERROR_MESSAGE = 281 "Error-Message" Octets, OPTIONAL;
        ROUTE_RECORD = 282 "Route-Record" Octets, MANDATORY;
        DESTINATION_REALM = 283 "Destination-Realm" Octets, MANDATORY;
        PROXY_INFO = 284 "Proxy-Info" Octets, MANDATORY;
        RE_AUTH_REQUEST_TYPE = 285 "Re-Auth-Request-Type" Fixed(4), MANDATORY;
        REDIRECT_HOST = 292 "Redirect-Host" Octets, MANDATORY;
        DESTINATION_HOST = 293 "Destination-Host" Octets, MANDATORY;
        ERROR_REPORTING_HOST = 294 "Error-Reporting-Host" Octets, OPTIONAL;
        TERMINATION_CAUSE = 295 "Termination-Cause" Fixed(4), MANDATORY;
        ORIGIN_REALM = 296 "Origin-Realm" Octets, MANDATORY;
        EXPERIMENTAL_RESULT = 297 "Experimental-Result" Grouped, MANDATORY;
        EXPERIMENTAL_RESULT_CODE = 298 "Experimental-Result-Code" Fixed(4), MANDATORY;
        INBAND_SECURITY_ID = 299 "Inband-Security-Id" Fixed(4), MANDATORY;
        DRMP = 301 "DRMP" Fixed(4), OPTIONAL;
    }
    THREE_GPP {
        SGSN_ADDRESS = 6 "3GPP-SGSN-Address" Octets, MANDATORY;
        SGSN_IPV6_ADDRESS = 15 "3GPP-SGSN-IPv6-Address" Octets, MANDATORY;
        FLOW_DESCRIPTION = 507 "Flow-Description" Octets, MANDATORY;
        MAX_REQUESTED_BANDWIDTH_DL = 515 "Max-Requested-Bandwidth-DL" Fixed(4), MANDATORY;
        MAX_REQUESTED_BANDWIDTH_UL = 516 "Max-Requested-Bandwidth-UL" Fixed(4), MANDATORY;
        SUPPORTED_FEATURES = 628 "Supported-Features" Grouped, OPTIONAL;
        FEATURE_LIST_ID = 629 "Feature-List-ID" Fixed(4), OPTIONAL;
        FEATURE_LIST = 630 "Feature-List" Fixed(4), OPTIONAL;
        TMGI = 900 "TMGI" Fixed(6), MANDATORY;
        MBMS_STARTSTOP_INDICATION = 902 "MBMS-StartStop-Indication" Fixed(4), MANDATORY;
        MBMS_SERVICE_AREA = 903 "MBMS-Service-Area" Octets, MANDATORY;
        MBMS_SESSION_DURATION = 904 "MBMS-Session-Duration" Fixed(3), MANDATORY;
        MBMS_SESSION_IDENTITY = 908 "MBMS-Session-Identity" Octets, MANDATORY;
        MBMS_TIME_TO_DATA_TRANSFER = 911 "MBMS-Time-To-Data-Transfer" Fixed(1), MANDATORY;
        MBMS_SESSION_REPETITION_NUMBER = 912 "MBMS-Session-Repetition-Number" Octets, MANDATORY;
        MBMS_USER_DATA_MODE_INDICATION = 915 "MBMS-User-Data-Mode-Indication" Fixed(4), MANDATORY;
        MBMS_GGSN_ADDRESS = 916 "MBMS-GGSN-Address" Octets, MANDATORY;
        MBMS_GGSN_IPV6_ADDRESS = 917 "MBMS-GGSN-IPv6-Address" Octets, MANDATORY;
        MBMS_BMSC_SSM_IP_ADDRESS = 918 "MBMS-BMSC-SSM-IP-Address" Octets, MANDATORY;
        MBMS_BMSC_SSM_IPV6_ADDRESS = 919 "MBMS-BMSC-SSM-IPv6-Address" Octets, MANDATORY;
        MBMS_FLOW_IDENTIFIER = 920 "MBMS-Flow-Identifier" Fixed(2), MANDATORY;
        CN_IP_MULTICAST_DISTRIBUTION = 921 "CN-IP-Multicast-Distribution" Fixed(4), MANDATORY;
        MBMS_HC_INDICATOR = 922 "MBMS-HC-Indicator" Fixed(4), MANDATORY;
        MBMS_ACCESS_INDICATOR = 923 "MBMS-Access-Indicator" Fixed(4), MANDATORY;
        MBMS_GW_SSM_IP_ADDRESS = 924 "MBMS-GW-SSM-IP-Address" Octets, OPTIONAL;
        MBMS_GW_SSM_IPV6_ADDRESS = 925 "MBMS-GW-SSM-IPv6-Address" Octets, OPTIONAL;
        MBMS_BMSC_SSM_UDP_PORT = 926 "MBMS-BMSC-SSM-UDP-Port" Octets, OPTIONAL;
        MBMS_GW_UDP_PORT = 927 "MBMS-GW-UDP-Port" Octets, OPTIONAL;
        MBMS_GW_UDP_PORT_INDICATOR = 928 "MBMS-GW-UDP-Port-Indicator" Fixed(4), OPTIONAL;
        MBMS_DATA_TRANSFER_START = 929 "MBMS-Data-Transfer-Start" Fixed(8), OPTIONAL;
        MBMS_DATA_TRANSFER_STOP = 930 "MBMS-Data-Transfer-Stop" Fixed(8), OPTIONAL;
        MBMS_FLAGS = 931 "MBMS-Flags" Fixed(4), OPTIONAL;
        RESTART_COUNTER = 932 "Restart-Counter" Fixed(4), OPTIONAL;
        DIAGNOSTIC_INFO = 933 "Diagnostic-Info" Fixed(4), OPTIONAL;
        MBMS_CELL_LIST = 934 "MBMS-Cell-List" Octets, OPTIONAL;
        QOS_INFORMATION = 1016 "QoS-Information" Grouped, MANDATORY;
        BEARER_IDENTIFIER = 1020 "Bearer-Identifier" Octets, MANDATORY;
        GUARANTEED_BITRATE_DL = 1025 "Guaranteed-Bitrate-DL" Fixed(4), MANDATORY;
        GUARANTEED_BITRATE_UL = 1026 "Guaranteed-Bitrate-UL" Fixed(4), MANDATORY;
        QOS_CLASS_IDENTIFIER = 1028 "QoS-Class-Identifier" Fixed(4), MANDATORY;
        ALLOCATION_RETENTION_PRIORITY = 1034 "Allocation-Retention-Priority" Grouped, OPTIONAL;
        PRIORITY_LEVEL = 1046 "Priority-Level" Fixed(4), OPTIONAL;
        PRE_EMPTION_CAPABILITY = 1047 "Pre-emption-Capability" Fixed(4), OPTIONAL;
        PRE_EMPTION_VULNERABILITY = 1048 "Pre-emption-Vulnerability" Fixed(4), OPTIONAL;
        BMSC_ADDRESS = 3500 "BMSC-Address" Address, MANDATORY;
        BMSC_PORT = 3501 "BMSC-Port" Fixed(4), MANDATORY;
        MBMS_BEARER_EVENT = 3502 "MBMS-Bearer-Event" Fixed(4), MANDATORY;
        MBMS_BEARER_EVENT_NOTIFICATION = 3503 "MBMS-Bearer-Event-Notification" Grouped, MANDATORY;
        MBMS_BEARER_REQUEST = 3504 "MBMS-Bearer-Request" Grouped, MANDATORY;
        MBMS_BEARER_RESPONSE = 3505 "MBMS-Bearer-Response" Grouped, MANDATORY;
        MBMS_BEARER_RESULT = 3506 "MBMS-Bearer-Result" Fixed(4), MANDATORY;
        MBMS_START_TIME = 3507 "MBMS-Start-Time" Fixed(4), MANDATORY;
        RADIO_FREQUENCY = 3508 "Radio-Frequency" Fixed(4), MANDATORY;
        TMGI_ALLOCATION_REQUEST = 3509 "TMGI-Allocation-Request" Grouped, MANDATORY;
        TMGI_ALLOCATION_RESPONSE = 3510 "TMGI-Allocation-Response" Grouped, MANDATORY;
        TMGI_ALLOCATION_RESULT = 3511 "TMGI-Allocation-Result" Fixed(4), MANDATORY;
        TMGI_DEALLOCATION_REQUEST = 3512 "TMGI-Deallocation-Request" Grouped, MANDATORY;
        TMGI_DEALLOCATION_RESPONSE = 3513 "TMGI-Deallocation-Response" Grouped, MANDATORY;
        TMGI_DEALLOCATION_RESULT = 3514 "TMGI-Deallocation-Result" Fixed(4), MANDATORY;
        TMGI_EXPIRY = 3515 "TMGI-Expiry" Grouped, MANDATORY;
        TMGI_NUMBER = 3516 "TMGI-Number" Fixed(4), MANDATORY;
        MB2U_SECURITY = 3517 "MB2U-Security" Fixed(4), MANDATORY;
        FEC_REQUEST = 3525 "FEC-Request" Octets, OPTIONAL;
        ROHC_REQUEST = 3526 "ROHC-Request" Grouped, OPTIONAL;
        ROHC_FULL_HEADER_PERIODICITY = 3527 "ROHC-Full-Header-Periodicity" Fixed(4), OPTIONAL;
        ROHC_PROFILE = 3528 "ROHC-Profile" Fixed(4), OPTIONAL;
        USERPLANE_PROTOCOL_RESULT = 3529 "Userplane-Protocol-Result" Grouped, OPTIONAL;
        ROHC_RESULT = 3530 "ROHC-Result" Fixed(4), OPTIONAL;
        FEC_RESULT = 3531 "FEC-Result" Fixed(4), OPTIONAL;
        ROHC_MAX_CID = 3532 "ROHC-Max-CID" Fixed(4), OPTIONAL;
        MBMS_BEARER_EVENT_DIAGNOSTIC_INFO = 3533 "MBMS-Bearer-Event-Diagnostic-Info" Fixed(4), OPTIONAL;
    }
}
