//! A BM-SC's answers and notifications, in words and as JSON. Its own text is printed escaped.

use std::net::SocketAddr;
use std::time::Duration;

use mbms_diameter::mb2c::{
    AllocationResponse, AllocationResult, BearerRequest, BearerResponse, BearerResult,
    DeallocationResponse, DeallocationResult, Gaa, Gar, Gnr, ProtocolResult, RohcResult,
};
use mbms_diameter::{Features, FlowId, Tmgi};
use serde::Serialize;

#[derive(Serialize)]
pub(super) struct Report {
    /// Whether all that was asked for was granted.
    pub(super) success: bool,
    features: String,
    restart_counter: Option<u32>,
    allocation: Option<Allocation>,
    deallocations: Vec<Deallocation>,
    bearer: Option<Bearer>,
    /// Those that were waiting for this server, and have now been delivered.
    notifications: Vec<Notification>,
    #[serde(skip)]
    heartbeat: bool,
}

#[derive(Serialize)]
struct Outcome {
    success: bool,
    /// The words of each result bit.
    result: String,
    reason: Option<String>,
}

#[derive(Serialize)]
struct Allocation {
    #[serde(flatten)]
    outcome: Outcome,
    tmgis: Vec<Tmgi>,
    lifetime_seconds: Option<u64>,
}

#[derive(Serialize)]
struct Deallocation {
    #[serde(flatten)]
    outcome: Outcome,
    tmgi: Tmgi,
}

#[derive(Serialize)]
struct Bearer {
    #[serde(flatten)]
    outcome: Outcome,
    tmgi: Option<Tmgi>,
    flow_id: Option<FlowId>,
    mb2u: Vec<SocketAddr>,
    lifetime_seconds: Option<u64>,
    radio_frequencies: Vec<u32>,
    rohc: Vec<Compression>,
}

#[derive(Serialize)]
struct Compression {
    #[serde(flatten)]
    outcome: Outcome,
    /// Empty means all.
    flows: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct Notification {
    expired: Vec<Tmgi>,
    bearers: Vec<BearerEvent>,
}

#[derive(Serialize)]
struct BearerEvent {
    tmgi: Tmgi,
    flow_id: FlowId,
    event: String,
    diagnostic: Option<String>,
    rohc: Vec<Compression>,
}

impl Outcome {
    fn new(success: bool, result: impl ToString, reason: Option<String>) -> Self {
        Self {
            success,
            result: result.to_string(),
            reason,
        }
    }

    fn words(&self) -> String {
        match &self.reason {
            Some(reason) => format!("{} ({})", self.result, reason.escape_debug()),
            None => self.result.clone(),
        }
    }
}

fn expiry(seconds: Option<u64>) -> String {
    match seconds {
        None | Some(0) => String::new(),
        Some(seconds) => format!(
            ", expires in {}",
            humantime::format_duration(Duration::from_secs(seconds))
        ),
    }
}

fn compression(results: &[ProtocolResult]) -> Vec<Compression> {
    let of = |item: &ProtocolResult| {
        let result = item.rohc?;
        let success = result.contains(RohcResult::SUCCESS) || result.contains(RohcResult::TRYING);
        Some(Compression {
            outcome: Outcome::new(success, result, item.reason.clone()),
            flows: item.flows.clone(),
        })
    };
    results.iter().filter_map(of).collect()
}

impl Compression {
    fn words(&self) -> String {
        let flows = if self.flows.is_empty() {
            "all flows".into()
        } else {
            self.flows.join("; ")
        };
        format!(
            "  ROHC for {}: {}",
            flows.escape_debug(),
            self.outcome.words()
        )
    }
}

impl From<AllocationResponse> for Allocation {
    fn from(response: AllocationResponse) -> Self {
        let result = response.result.unwrap_or(AllocationResult::SUCCESS);
        Self {
            outcome: Outcome::new(result == AllocationResult::SUCCESS, result, None),
            tmgis: response.tmgis,
            lifetime_seconds: response.lifetime.map(|time| time.0.as_secs()),
        }
    }
}

impl From<DeallocationResponse> for Deallocation {
    fn from(response: DeallocationResponse) -> Self {
        let result = response.result.unwrap_or(DeallocationResult::SUCCESS);
        Self {
            outcome: Outcome::new(result == DeallocationResult::SUCCESS, result, None),
            tmgi: response.tmgi,
        }
    }
}

impl From<BearerResponse> for Bearer {
    fn from(response: BearerResponse) -> Self {
        let (result, port) = (
            response.outcome(),
            response.port.and_then(|port| port.try_into().ok()),
        );
        let success = result.contains(BearerResult::SUCCESS) || result == BearerResult::ONGOING;
        Self {
            outcome: Outcome::new(success, result, response.reason),
            tmgi: response.tmgi,
            flow_id: response.flow_id,
            mb2u: response
                .addresses
                .iter()
                .filter_map(|address| Some(SocketAddr::new(*address, port?)))
                .collect(),
            lifetime_seconds: response.lifetime.map(|time| time.0.as_secs()),
            radio_frequencies: response.radio_frequencies,
            rohc: compression(&response.protocols),
        }
    }
}

impl Bearer {
    fn lines(&self) -> Vec<String> {
        let mut lines = vec![format!("Bearer: {}", self.outcome.words())];
        lines.extend(
            self.tmgi
                .map(|tmgi| format!("  TMGI {tmgi}{}", expiry(self.lifetime_seconds))),
        );
        lines.extend(self.flow_id.map(|id| format!("  flow identifier {id}")));
        lines.extend(
            self.mb2u
                .iter()
                .map(|address| format!("  send MB2-U to {address}")),
        );
        lines.extend(
            self.radio_frequencies
                .iter()
                .map(|frequency| format!("  radio frequency {frequency}")),
        );
        lines.extend(self.rohc.iter().map(Compression::words));
        lines
    }
}

impl Report {
    pub(super) fn new(gar: &Gar, gaa: Gaa, notifications: &[Gnr]) -> Self {
        let allocation = gaa.allocation.map(Allocation::from);
        let deallocations: Vec<_> = gaa
            .deallocations
            .into_iter()
            .map(Deallocation::from)
            .collect();
        let bearer = gaa.bearers.into_iter().next().map(Bearer::from);
        let granted = |asked: &BearerRequest, bearer: &Bearer| {
            // A BM-SC without ROHC says nothing of it.
            let ignored = !asked.rohc.is_empty() && bearer.rohc.is_empty();
            bearer.outcome.success
                && !ignored
                && bearer.rohc.iter().all(|flow| flow.outcome.success)
        };
        let success = allocation
            .as_ref()
            .map_or(gar.allocation.is_none(), |granted| granted.outcome.success)
            && deallocations.iter().all(|item| item.outcome.success)
            && gar
                .bearers
                .iter()
                .all(|asked| bearer.as_ref().is_some_and(|bearer| granted(asked, bearer)));
        Self {
            success,
            features: Features::announced(&gaa.features)
                .unwrap_or_default()
                .to_string(),
            restart_counter: gaa.restart_counter,
            allocation,
            deallocations,
            bearer,
            notifications: notifications.iter().map(Notification::new).collect(),
            heartbeat: gar.is_heartbeat(),
        }
    }

    pub(super) fn words(&self) -> String {
        let mut lines = Vec::new();
        if self.heartbeat {
            lines.push(format!("The BM-SC is alive. Features: {}", self.features));
            lines.extend(
                self.restart_counter
                    .map(|counter| format!("Restart-Counter: {counter}")),
            );
        }
        if let Some(allocation) = &self.allocation {
            lines.push(format!("TMGIs: {}", allocation.outcome.words()));
            lines.extend(
                allocation
                    .tmgis
                    .iter()
                    .map(|tmgi| format!("  TMGI {tmgi}{}", expiry(allocation.lifetime_seconds))),
            );
        }
        lines.extend(self.deallocations.iter().map(|item| {
            format!(
                "Deallocation of TMGI {}: {}",
                item.tmgi,
                item.outcome.words()
            )
        }));
        lines.extend(self.bearer.iter().flat_map(Bearer::lines));
        if lines.is_empty() {
            lines.push("The BM-SC answered, and named no TMGI or bearer".into());
        }
        lines.extend(self.notifications.iter().map(Notification::words));
        lines.join("\n")
    }
}

impl Notification {
    pub(super) fn new(gnr: &Gnr) -> Self {
        let bearers = gnr.bearers.iter().map(|news| BearerEvent {
            tmgi: news.tmgi,
            flow_id: news.flow_id,
            event: news.event.to_string(),
            diagnostic: news.diagnostic.map(|diagnostic| diagnostic.to_string()),
            rohc: compression(&news.protocols),
        });
        Self {
            expired: gnr
                .expired
                .iter()
                .flat_map(|list| list.tmgis.clone())
                .collect(),
            bearers: bearers.collect(),
        }
    }

    pub(super) fn words(&self) -> String {
        let mut lines: Vec<_> = self
            .expired
            .iter()
            .map(|tmgi| format!("Notification: TMGI {tmgi} has expired"))
            .collect();
        for bearer in &self.bearers {
            let why = bearer
                .diagnostic
                .as_ref()
                .map(|why| format!(" ({why})"))
                .unwrap_or_default();
            lines.push(format!(
                "Notification: TMGI {} flow {}: {}{why}",
                bearer.tmgi, bearer.flow_id, bearer.event
            ));
            lines.extend(bearer.rohc.iter().map(Compression::words));
        }
        lines.join("\n")
    }
}
