//! Keeping bearers up: renewing their TMGIs, noticing their loss, and setting them up again.

use std::time::{Duration, Instant};

use mbms_api::Name;
use mbms_diameter::mb2c::{AllocationRequest, AllocationResult, BearerEvent, Gar, Gnr};
use mbms_diameter::{SessionDuration, Tmgi};

use super::Link;
use super::requests::rohc_failure;
use crate::refusal::Refusal;
use crate::spec::RohcMode;
use crate::state::{Bearer, Edit, Peer, State};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// How often a TMGI is renewed whose lifetime is not stated, or has no end.
const DEFAULT_RENEWAL: Duration = Duration::from_secs(300);

impl Link {
    fn bearers(&self, wanted: impl Fn(&Bearer) -> bool) -> Vec<(Name, Bearer)> {
        self.bearers_in(&self.hub.lock().state, wanted)
    }

    fn bearers_in(&self, state: &State, wanted: impl Fn(&Bearer) -> bool) -> Vec<(Name, Bearer)> {
        let ours = (state.bearers.iter()).filter(|(_, it)| it.spec.bmsc == self.host && wanted(it));
        ours.map(|(name, it)| (name.clone(), it.clone())).collect()
    }

    /// The edits for bearers whose TMGI the BM-SC no longer holds.
    fn lose(&self, state: &State, reason: &str, is_lost: impl Fn(Tmgi) -> bool) -> Vec<Edit> {
        let lost = self.bearers_in(state, |bearer| bearer.tmgi.is_some_and(&is_lost));
        state.change_bearers(lost.into_iter().map(|(name, mut bearer)| {
            (bearer.tmgi, bearer.flow_id, bearer.problem) = (None, None, Some(reason.into()));
            (name, Some(bearer))
        }))
    }

    pub(super) async fn upkeep(&mut self) -> Result<(), Refusal> {
        self.connect().await?;
        if Instant::now() >= self.heartbeat_at {
            self.request(Gar::default()).await?;
        }
        self.renew().await?;
        for (name, bearer) in self.bearers(|bearer| bearer.flow_id.is_none()) {
            let retry = self.retry_at.get(&name).copied();
            if self.client.is_none() || retry.is_some_and(|(time, _)| Instant::now() < time) {
                continue;
            }
            let outcome = self.activate(&name, bearer.spec).await;
            // Also after a success, so that a bearer that is ended at once does not spin.
            let wait = match (&outcome, retry) {
                (Err(_), Some((_, last))) => LONGEST_RETRY.min(2 * last),
                _ => FIRST_RETRY,
            };
            (self.retry_at).insert(name.clone(), (Instant::now() + wait, wait));
            if let Err(refusal) = outcome {
                tracing::warn!(bearer = %name, reason = refusal.message, "cannot set the bearer up");
                let explain = |bearer: &mut Bearer| bearer.problem = Some(refusal.message);
                self.update(&name, explain).await?;
            }
        }
        self.give_back().await
    }

    /// A greater Restart-Counter means that all is lost (TS 29.468 5.6.2).
    pub(super) async fn take_restart_counter(&self, counter: Option<u32>) -> Result<(), Refusal> {
        let edit = self.hub.edit(|state| {
            let mut peer = state.peer(&self.host);
            let mut edits = match peer.restart_counter {
                known if counter.is_none() || counter == known => return Vec::new(),
                Some(known) if counter > Some(known) => {
                    peer.releasing.clear();
                    self.lose(state, "the BM-SC has restarted", |_| true)
                }
                _ => Vec::new(),
            };
            peer.restart_counter = counter;
            edits.push(Edit::Peer(self.host.clone(), peer));
            edits
        });
        edit.await
    }

    pub(super) fn plan_renewal(&mut self, tmgi: Tmgi, lifetime: Option<SessionDuration>) {
        let lifetime = lifetime.filter(|lifetime| !lifetime.0.is_zero());
        let wait = lifetime.map_or(DEFAULT_RENEWAL, |lifetime| lifetime.0 / 2);
        self.renew_at.insert(tmgi, Instant::now() + wait);
    }

    async fn renew(&mut self) -> Result<(), Refusal> {
        let now = Instant::now();
        let is_due = |tmgi| self.renew_at.get(&tmgi).is_none_or(|time| *time <= now);
        let bearers = self.bearers(|bearer| bearer.tmgi.is_some_and(is_due));
        let mut due: Vec<_> = bearers.iter().flat_map(|(_, it)| it.tmgi).collect();
        if due.is_empty() {
            return Ok(());
        }
        (self.renew_at).extend(due.iter().map(|tmgi| (*tmgi, now + FIRST_RETRY)));
        let (mut gar, mut request) = (Gar::default(), AllocationRequest::default());
        (request.count, request.renew) = (Some(0), due.clone());
        gar.allocation = Some(request);
        let response = self.request(gar).await?.allocation.unwrap_or_default();
        for tmgi in due.extract_if(.., |tmgi| response.tmgis.contains(tmgi)) {
            self.plan_renewal(tmgi, response.lifetime);
        }
        match response.result {
            _ if due.is_empty() => Ok(()),
            Some(result) if result.contains(AllocationResult::UNKNOWN_TMGI) => {
                let reason = "the BM-SC does not know the TMGI";
                let lose = |state: &State| self.lose(state, reason, |tmgi| due.contains(&tmgi));
                self.hub.edit(lose).await
            }
            result => {
                let result = result.map(|result| result.to_string());
                tracing::warn!(bmsc = self.host, result, "cannot renew a TMGI");
                Ok(())
            }
        }
    }

    /// Gives back the TMGIs of released bearers.
    pub(super) async fn give_back(&mut self) -> Result<(), Refusal> {
        let mut tmgis = self.hub.lock().state.peer(&self.host).releasing;
        if tmgis.is_empty() {
            return Ok(());
        }
        // One may have expired meanwhile, and been given to another bearer of ours.
        for (_, bearer) in self.bearers(|it| it.tmgi.is_some_and(|tmgi| tmgis.contains(&tmgi))) {
            bearer.tmgi.map(|tmgi| tmgis.remove(&tmgi));
        }
        let outcome = self.deallocate(tmgis.into_iter().collect()).await;
        // What a BM-SC refuses to take back expires by itself.
        if self.client.is_none() {
            return outcome;
        }
        let forget = |state: &State| {
            let peer = Peer {
                releasing: Default::default(),
                ..state.peer(&self.host)
            };
            vec![Edit::Peer(self.host.clone(), peer)]
        };
        self.hub.edit(forget).await
    }

    pub(super) async fn take_notification(&mut self, gnr: Gnr) -> Result<(), Refusal> {
        self.take_restart_counter(gnr.restart_counter).await?;
        let expired = gnr.expired.unwrap_or_default().tmgis;
        let lose = |state: &State| self.lose(state, "the TMGI expired", |it| expired.contains(&it));
        self.hub.edit(lose).await?;
        for news in gnr.bearers {
            let meant = (Some(news.tmgi), Some(news.flow_id));
            for (name, bearer) in self.bearers(|it| (it.tmgi, it.flow_id) == meant) {
                let ends = [BearerEvent::TERMINATED, BearerEvent::START_FAILED];
                if ends.iter().any(|event| news.event.contains(*event)) {
                    let cause = news.diagnostic.map(|cause| format!(": {cause}"));
                    let reason = format!("the BM-SC ended it{}", cause.unwrap_or_default());
                    let end = |it: &mut Bearer| (it.flow_id, it.problem) = (None, Some(reason));
                    self.update(&name, end).await?;
                } else if let Some(reason) = rohc_failure(&news.protocols)
                    && bearer.spec.rohc.mode == RohcMode::Bmsc
                {
                    self.stop(&name, &reason).await?;
                }
            }
        }
        Ok(())
    }
}
