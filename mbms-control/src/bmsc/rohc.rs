//! Turns the ROHC and FEC parts of a bearer request into a channel, with an outcome for each flow.

use mbms_api::{MAX_ROHC_RULES, PacketFilter, Rohc, RohcProfile, RohcRule};
use mbms_diameter::FilterRule;
use mbms_diameter::mb2c::{BearerRequest, FecResult, ProtocolResult, RohcRequest, RohcResult};

use crate::config::RohcVersion;

const DEFAULT_MAX_CID: u32 = 15;
/// RFC 5795 5.1.2.
const LARGEST_MAX_CID: u16 = 16383;

type Refused = (RohcResult, String);

/// ROHC-Result has no bit for a malformed request, so the reason goes beside it in words.
fn malformed(reason: impl ToString) -> Refused {
    (RohcResult::SYSTEM_ERROR, reason.to_string())
}

fn outcome(flow: Option<&String>, result: Result<(), Refused>) -> ProtocolResult {
    let mut outcome = ProtocolResult::default();
    outcome.flows.extend(flow.cloned());
    outcome.rohc = Some(
        result
            .as_ref()
            .map_or_else(|(bit, _)| *bit, |()| RohcResult::SUCCESS),
    );
    outcome.reason = result.err().map(|(_, reason)| reason);
    outcome
}

/// Whether the request holds nothing but the bearer's identity and ROHC-Max-CID.
fn is_release(request: &BearerRequest) -> bool {
    request.rohc.is_empty()
        && request.area.is_none()
        && request.cells.is_none()
        && request.qos.is_none()
        && request.fec.is_none()
}

/// The channel after `request`, and what to report. A request that fails whole changes nothing.
pub(super) fn negotiate(
    version: RohcVersion,
    current: Option<Rohc>,
    request: &BearerRequest,
) -> (Option<Rohc>, Vec<ProtocolResult>) {
    let max_cid = u16::try_from(request.max_cid.unwrap_or(DEFAULT_MAX_CID))
        .ok()
        .filter(|cid| *cid <= LARGEST_MAX_CID);
    let max_cid =
        max_cid.ok_or_else(|| malformed(format!("ROHC-Max-CID must be at most {LARGEST_MAX_CID}")));
    let mut outcomes = Vec::new();
    let mut channel = current;
    if !request.rohc.is_empty() {
        let mut rules = Vec::new();
        for group in &request.rohc {
            if group.flows.is_empty() {
                outcomes.push(outcome(
                    None,
                    Err(malformed("ROHC-Request has no Flow-Description")),
                ));
            }
            for flow in &group.flows {
                let added = max_cid
                    .clone()
                    .and_then(|_| add_rule(&mut rules, version, group, flow));
                outcomes.push(outcome(Some(flow), added));
            }
        }
        if let (Ok(max_cid), false) = (max_cid, rules.is_empty()) {
            channel = Some(Rohc::new(max_cid, rules));
        }
    } else if request.max_cid.is_some() {
        if is_release(request) {
            channel = None;
            outcomes.push(outcome(None, Ok(())));
        } else if let Some(channel) = &mut channel {
            outcomes.push(outcome(
                None,
                max_cid.map(|max_cid| channel.max_cid = max_cid),
            ));
        }
    }
    if request.fec.is_some() {
        let mut refused = ProtocolResult::default();
        refused.fec = Some(FecResult::NOT_AUTHORIZED);
        refused.reason = Some("FEC is not offered".into());
        outcomes.push(refused);
    }
    (channel, outcomes)
}

fn add_rule(
    rules: &mut Vec<RohcRule>,
    version: RohcVersion,
    group: &RohcRequest,
    flow: &str,
) -> Result<(), Refused> {
    let profile = match (version, group.profile) {
        (RohcVersion::Off, _) => {
            return Err((
                RohcResult::NOT_AUTHORIZED,
                "ROHC is off for this server".into(),
            ));
        }
        (RohcVersion::V1, 0x0001) => RohcProfile::Rtp,
        (RohcVersion::V1, 0x0002) => RohcProfile::Udp,
        (_, 0x0001 | 0x0101) => RohcProfile::RtpV2,
        (_, 0x0002 | 0x0102) => RohcProfile::UdpV2,
        (_, other) => {
            return Err((
                RohcResult::UNKNOWN_PROFILE,
                format!("profile {other:#06x} is not offered"),
            ));
        }
    };
    // Packets carry only the low octet of the profile (RFC 5795 5.1.2).
    if rules
        .first()
        .is_some_and(|first| first.profile.is_v2() != profile.is_v2())
    {
        return Err((
            RohcResult::UNKNOWN_PROFILE,
            "one bearer cannot mix ROHC versions".into(),
        ));
    }
    let described: FilterRule = flow.parse().map_err(malformed)?;
    if !described.covers_udp() {
        return Err(malformed("only UDP flows can be compressed"));
    }
    let mut filter = PacketFilter::default();
    (filter.source, filter.source_port) = (described.source.addresses, described.source.port);
    (filter.destination, filter.destination_port) =
        (described.destination.addresses, described.destination.port);
    let mut rule = RohcRule::new(filter, profile);
    if let Some(seconds) = group.full_header_period {
        if !seconds.is_finite() || seconds < 0.0 {
            return Err(malformed(
                "the full-header period must be finite and not negative",
            ));
        }
        rule.full_header_period_ms = (f64::from(seconds) * 1000.0).round() as u32;
    }
    if rules.len() == MAX_ROHC_RULES {
        return Err((
            RohcResult::NO_RESOURCES,
            format!("a bearer takes at most {MAX_ROHC_RULES} flows"),
        ));
    }
    rules.push(rule);
    Ok(())
}
