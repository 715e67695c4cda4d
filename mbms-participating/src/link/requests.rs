//! A bearer's MB2-C requests, and what their responses mean.

use mbms_diameter::mb2c::{
    BearerRequest, BearerResponse, Gar, ProtocolResult, RohcRequest, RohcResult,
};
use mbms_diameter::{Arp, CellList, FilterRule, Qos, ServiceArea, Tmgi};

use super::Link;
use crate::config::RohcVersion;
use crate::refusal::{Code, Refusal};
use crate::spec::{BearerSpec, RohcMode};

/// All of a bearer, as a START and an UPDATE both have it. A BM-SC may refuse an UPDATE that
/// holds only ROHC, so the area and the QoS are always there.
pub(super) fn describe(
    mut request: BearerRequest,
    spec: &BearerSpec,
    version: RohcVersion,
) -> BearerRequest {
    let (mut qos, arp) = (Qos::new(spec.qci.into(), spec.bit_rate), spec.priority);
    qos.arp = Some(Arp::new(arp.level.into(), arp.pre_empt, arp.vulnerable));
    request.qos = Some(qos);
    request.area = ServiceArea::new(spec.service_areas.clone());
    request.cells = CellList::new(spec.cells.clone());
    if spec.rohc.mode == RohcMode::Bmsc {
        let profile = match (spec.rohc.profile.is_v2(), version) {
            (true, RohcVersion::V1) => 0x0101,
            _ => 1,
        };
        let flows = spec.subchannels.iter().copied().map(FilterRule::udp_to);
        let mut rohc = RohcRequest::new(profile, flows);
        rohc.full_header_period = Some(spec.rohc.full_header_period_ms as f32 / 1000.0);
        (request.rohc, request.max_cid) = (vec![rohc], Some(spec.max_cid().into()));
    }
    request
}

/// Whether MB2-C has no UPDATE for the change: of QoS it can change only the priority, and it
/// cannot end ROHC.
pub(super) fn needs_restart(old: &BearerSpec, new: &BearerSpec) -> bool {
    (old.qci, old.bit_rate) != (new.qci, new.bit_rate)
        || old.rohc.mode == RohcMode::Bmsc && new.rohc.mode != RohcMode::Bmsc
}

/// The first outcome that says that a flow is not, or no longer, compressed.
pub(super) fn rohc_failure(outcomes: &[ProtocolResult]) -> Option<String> {
    outcomes.iter().find_map(|outcome| {
        let result = outcome.rohc?;
        let is_fine = result.contains(RohcResult::SUCCESS) || result.contains(RohcResult::TRYING);
        (!is_fine).then(|| in_words(format!("ROHC: {result}"), outcome.reason.as_deref()))
    })
}

/// Clients are told that the bearer has ROHC, so it is of no use without.
pub(super) fn check_rohc(spec: &BearerSpec, response: &BearerResponse) -> Result<(), Refusal> {
    let is_silent = response.protocols.iter().all(|it| it.rohc.is_none());
    let failure = rohc_failure(&response.protocols);
    match failure.or(is_silent.then(|| "ROHC: it gave no outcome".into())) {
        Some(failure) if spec.rohc.mode == RohcMode::Bmsc => Err(refused(&failure)),
        _ => Ok(()),
    }
}

pub(super) fn refusal_of(response: &BearerResponse) -> Refusal {
    let outcome = response.outcome().to_string();
    refused(&in_words(outcome, response.reason.as_deref()))
}

pub(super) fn refused(words: &str) -> Refusal {
    Code::BmscRefused.because(format_args!("the BM-SC refused: {words}"))
}

fn in_words(result: String, reason: Option<&str>) -> String {
    match reason {
        Some(reason) => format!("{result} ({reason:.200})"),
        None => result,
    }
}

impl Link {
    pub(super) async fn send(&mut self, request: BearerRequest) -> Result<BearerResponse, Refusal> {
        let mut gar = Gar::default();
        gar.bearers.push(request);
        let response = self.request(gar).await?.bearers.pop();
        response.ok_or_else(|| refused("its answer has no MBMS-Bearer-Response"))
    }

    /// Gives TMGIs back, which ends their bearers. One that it does not know is as good as that.
    pub(super) async fn deallocate(&mut self, tmgis: Vec<Tmgi>) -> Result<(), Refusal> {
        // An empty list would mean all.
        if tmgis.is_empty() {
            return Ok(());
        }
        self.renew_at.retain(|tmgi, _| !tmgis.contains(tmgi));
        let mut gar = Gar::default();
        gar.deallocation = Some(tmgis.into());
        self.request(gar).await.map(drop)
    }
}
