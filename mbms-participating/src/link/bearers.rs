//! Creating, changing and releasing a bearer.

use std::net::SocketAddr;

use mbms_api::Name;
use mbms_diameter::mb2c::{BearerRequest, BearerResult};
use mbms_diameter::{FlowId, Tmgi};

use super::Link;
use super::requests::{check_rohc, describe, needs_restart, refusal_of, refused};
use crate::refusal::{Code, Refusal};
use crate::spec::BearerSpec;
use crate::state::{Bearer, Edit, Slot, State};

const MAX_BEARERS: usize = 1024;

/// What a START has given.
struct Grant {
    tmgi: Tmgi,
    flow_id: FlowId,
    mb2u: SocketAddr,
    frequency: Option<u32>,
}

impl Link {
    /// Returns whether the bearer is new.
    pub(super) async fn put(&mut self, name: &Name, spec: BearerSpec) -> Result<bool, Refusal> {
        let old = {
            let state = &self.hub.lock().state;
            check(state, name, &spec)?;
            state.bearers.get(name).cloned()
        };
        let version = self.bmsc.rohc;
        if let Some(old) = &old
            && let Some((tmgi, flow_id)) = old.tmgi.zip(old.flow_id)
        {
            let update = |spec| describe(BearerRequest::update(tmgi, flow_id), spec, version);
            if !needs_restart(&old.spec, &spec) {
                if update(&old.spec) != update(&spec) {
                    self.connect().await?;
                    let response = self.send(update(&spec)).await?;
                    if !response.outcome().contains(BearerResult::SUCCESS) {
                        return Err(refusal_of(&response));
                    } else if let Err(refusal) = check_rohc(&spec, &response) {
                        // Some of the change may have been made.
                        self.stop(name, "a change has failed").await?;
                        return Err(refusal);
                    }
                }
                self.update(name, |bearer| bearer.spec = spec).await?;
                return Ok(false);
            }
        }
        self.connect().await?;
        self.stop(name, "it is being changed").await?;
        self.activate(name, spec).await.map(|()| old.is_none())
    }

    /// Changes the record of a bearer, if there is one.
    pub(super) async fn update(
        &self,
        name: &Name,
        change: impl FnOnce(&mut Bearer),
    ) -> Result<(), Refusal> {
        let edit = self.hub.edit(|state| {
            let old = state.bearers.get(name);
            let mut new = old.cloned();
            new.as_mut().map(change);
            state.change_bearers((new.as_ref() != old).then(|| (name.clone(), new)))
        });
        edit.await
    }

    /// Deactivates a bearer that is active. It is set up again unless the caller does so first.
    pub(super) async fn stop(&mut self, name: &Name, reason: &str) -> Result<(), Refusal> {
        let bearer = self.hub.lock().state.bearers.get(name).cloned();
        if let Some((tmgi, flow_id)) = bearer.and_then(|it| it.tmgi.zip(it.flow_id)) {
            let lose = |it: &mut Bearer| (it.flow_id, it.problem) = (None, Some(reason.into()));
            self.update(name, lose).await?;
            self.send(BearerRequest::stop(tmgi, flow_id)).await?;
        }
        Ok(())
    }

    /// Sets up a bearer that is new or not active, on the TMGI that it has if that is possible.
    pub(super) async fn activate(&mut self, name: &Name, spec: BearerSpec) -> Result<(), Refusal> {
        let held = (self.hub.lock().state.bearers.get(name)).and_then(|bearer| bearer.tmgi);
        let grant = self.start(name, &spec, held).await?;
        let (hub, tmgi) = (self.hub.clone(), grant.tmgi);
        let change = hub.change(|state, _| {
            let (port, ssrc) = match state.bearers.get(name) {
                Some(old) if old.spec == spec => (old.port, old.ssrc),
                Some(old) => check(state, name, &spec).map(|()| (old.port, old.ssrc))?,
                None => {
                    check(state, name, &spec)?;
                    let [(port, _)] = hub.free_ports(state)?;
                    (port, fastrand::u32(..))
                }
            };
            let bearer = Bearer {
                spec,
                port,
                ssrc,
                tmgi: Some(tmgi),
                flow_id: Some(grant.flow_id),
                mb2u: grant.mb2u,
                frequency: grant.frequency,
                problem: None,
            };
            Ok((state.change_bearers([(name.clone(), Some(bearer))]), ()))
        });
        let outcome = change.await;
        if outcome.is_err() {
            self.deallocate(vec![tmgi]).await?;
        }
        outcome
    }

    async fn start(
        &mut self,
        name: &Name,
        spec: &BearerSpec,
        mut held: Option<Tmgi>,
    ) -> Result<Grant, Refusal> {
        let mut request = describe(BearerRequest::default(), spec, self.bmsc.rohc);
        request.tmgi = held;
        let mut response = self.send(request.clone()).await?;
        // An overlap is with a bearer whose START was answered but never recorded.
        let stale = [BearerResult::UNKNOWN_TMGI, BearerResult::OVERLAPPING_AREA];
        if let Some(tmgi) =
            held.take_if(|_| stale.iter().any(|it| response.outcome().contains(*it)))
        {
            self.update(name, |bearer| bearer.tmgi = None).await?;
            self.deallocate(vec![tmgi]).await?;
            request.tmgi = None;
            response = self.send(request).await?;
        }
        if !response.outcome().contains(BearerResult::SUCCESS) {
            return Err(refusal_of(&response));
        }
        let tmgi = response.tmgi.or(held);
        let grant = || {
            let is_ipv4 = self.hub.config.media.address.is_ipv4();
            let address = (response.addresses.iter()).min_by_key(|it| it.is_ipv4() != is_ipv4);
            let port = u16::try_from(response.port?).ok().filter(|port| *port != 0);
            Some(Grant {
                tmgi: tmgi?,
                flow_id: response.flow_id?,
                mb2u: SocketAddr::new(address?.to_canonical(), port?),
                frequency: response.radio_frequencies.first().copied(),
            })
        };
        let grant = grant().ok_or_else(|| refused("its answer lacks the TMGI, flow or address"));
        let grant = check_rohc(spec, &response).and(grant);
        match (&grant, held.zip(response.flow_id)) {
            (Ok(grant), _) => self.plan_renewal(grant.tmgi, response.lifetime),
            (Err(_), Some((tmgi, flow))) => drop(self.send(BearerRequest::stop(tmgi, flow)).await?),
            (Err(_), None) => self.deallocate(tmgi.into_iter().collect()).await?,
        }
        grant
    }

    /// The TMGI is given back later if the BM-SC is away.
    pub(super) async fn release(&mut self, name: &Name) -> Result<(), Refusal> {
        let change = self.hub.change(|state, _| {
            let mut groups = state.groups.iter();
            let group = groups.find(|(_, group)| group.spec.bearer == *name);
            if let Some(user) = (group.map(|(name, _)| name)).or(state.dependent_bearer(name)) {
                return Err(Code::Conflict.because(format_args!("{user} still uses the bearer")));
            }
            let mut peer = state.peer(&self.host);
            peer.releasing.extend(state.bearer(name)?.tmgi);
            let mut edits = state.change_bearers([(name.clone(), None)]);
            edits.push(Edit::Key(Slot::Mscck(name.clone()), None));
            edits.push(Edit::Peer(self.host.clone(), peer));
            Ok((edits, ()))
        });
        change.await?;
        self.retry_at.remove(name);
        let _later = self.give_back().await;
        Ok(())
    }
}

/// The rules that concern other bearers, or the bearer as it is.
fn check(state: &State, name: &Name, spec: &BearerSpec) -> Result<(), Refusal> {
    match state.bearers.get(name) {
        Some(old) => Code::Conflict.unless(old.spec.bmsc == spec.bmsc, "bmsc cannot be changed")?,
        None => Code::Full.unless(
            state.bearers.len() < MAX_BEARERS,
            format_args!("there are {MAX_BEARERS} bearers"),
        )?,
    }
    let Some(mapper) = &spec.mapped_by else {
        return Ok(());
    };
    if let Some(other) = state.dependent_bearer(name) {
        let problem = "needs this bearer's general purpose subchannel";
        return Err(Code::Conflict.because(format_args!("{other} {problem}")));
    }
    let mapper = state.bearers.get(mapper).filter(|_| mapper != name);
    Code::Invalid.unless(
        mapper.is_some_and(|it| it.spec.general_purpose.is_some()),
        "mapped_by must name another bearer, which has a general purpose subchannel",
    )
}
