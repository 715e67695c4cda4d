//! The data planes of one control process: the local one, or hosts that are alone or in pairs.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, select_all};
use mbms_api::{Client, ClientError, Flow, Name, Refusal};
use mbms_tls::Tls;
use tokio::net::TcpStream;

use crate::config::{Dataplanes, HostConfig};
use crate::placement::Vacancy;
use crate::plane::{Edits, Plane};

/// How long requests wait for all data planes, so that the first to answer does not get them all.
const ROLL_CALL: Duration = Duration::from_millis(500);
/// A leader that reaches no data plane for this long may itself be at fault.
const ISOLATION: Duration = Duration::from_secs(3);

/// The way to each data plane.
#[derive(Debug, Clone)]
pub(crate) struct Roster {
    /// The local data plane has no settings.
    pub(crate) hosts: Vec<(Option<HostConfig>, Vec<Client>)>,
    down_after: Option<Duration>,
}

impl Roster {
    pub(crate) fn new(state_dir: &Path, remote: Option<(&Dataplanes, &Tls)>) -> Self {
        let Some((dataplanes, tls)) = remote else {
            let client = Client::new(state_dir.join(mbms_api::SOCKET_NAME));
            return Self {
                hosts: vec![(None, vec![client])],
                down_after: None,
            };
        };
        let client = |api: &std::net::SocketAddr| {
            let (api, tls) = (*api, tls.clone());
            Client::with_dialer(api.to_string(), move || {
                let tls = tls.clone();
                async move {
                    let stream = TcpStream::connect(api).await?;
                    stream.set_nodelay(true)?;
                    tls.connect(&api.ip().to_string(), stream).await
                }
            })
        };
        let host = |host: &HostConfig| (Some(host.clone()), host.api.iter().map(client).collect());
        Self {
            hosts: dataplanes.hosts.iter().map(host).collect(),
            down_after: Some(dataplanes.down_after),
        }
    }
}

struct Host {
    config: Option<HostConfig>,
    members: Vec<Plane>,
}

impl Host {
    fn carries(&self, address: IpAddr) -> bool {
        (self.config.as_ref()).is_none_or(|host| host.address == address)
    }

    /// For how long no member has been seen to send.
    fn outage(&self) -> Duration {
        let each = self.members.iter().map(|plane| plane.outage().idle);
        each.min().unwrap_or_default()
    }

    /// Whether a flow that is put now will carry media.
    fn is_up(&self) -> bool {
        let is_local = self.config.is_none();
        let sends = |plane: &Plane| plane.is_up() && (is_local || !plane.is_standing_by());
        self.members.iter().any(sends)
    }
}

/// A flow at an input address, as it should be.
pub(crate) type Wanted = (IpAddr, Name, Option<Flow>);

/// What one batch does to each data plane, in the order of [`Fleet::planes`].
pub(crate) struct Plan(Vec<Step>);

#[derive(Default)]
struct Step {
    puts: Edits,
    deletes: Edits,
    undo: Edits,
}

pub(crate) struct Fleet {
    hosts: Vec<Host>,
    down_after: Option<Duration>,
    table: Name,
    made: Instant,
}

impl Fleet {
    pub(crate) fn watch(roster: &Roster, table: Name, term: Option<u64>) -> Self {
        let made = Instant::now();
        let plane = |client: &Client| Plane::follow(client.clone(), table.clone(), term);
        let host = |(config, clients): &(Option<HostConfig>, Vec<Client>)| Host {
            config: config.clone(),
            members: clients.iter().map(plane).collect(),
        };
        Self {
            hosts: roster.hosts.iter().map(host).collect(),
            down_after: roster.down_after,
            table,
            made,
        }
    }

    pub(crate) fn planes(&self) -> impl Iterator<Item = &Plane> {
        self.hosts.iter().flat_map(|host| &host.members)
    }

    fn planes_mut(&mut self) -> impl Iterator<Item = &mut Plane> {
        self.hosts.iter_mut().flat_map(|host| &mut host.members)
    }

    /// Ends when a data plane has started or stopped.
    pub(crate) async fn changed(&mut self) {
        select_all(self.planes_mut().map(|plane| Box::pin(plane.changed()))).await;
    }

    /// Whether new flows can be put somewhere.
    pub(crate) fn is_up(&self) -> bool {
        let is_complete = self.made.elapsed() > ROLL_CALL || self.planes().all(Plane::is_up);
        is_complete && self.hosts.iter().any(Host::is_up)
    }

    pub(crate) fn vacancies(&self) -> Vec<Vacancy> {
        let vacancy = |host: &Host| Vacancy {
            host: (host.config.as_ref()).map(|host| (host.name.to_string(), host.address)),
            is_up: host.is_up(),
            max_flows: (host.members.iter().filter_map(Plane::max_flows).min()).unwrap_or(0),
        };
        self.hosts.iter().map(vacancy).collect()
    }

    /// The latest term that any data plane has seen.
    pub(crate) fn latest_term(&self) -> u64 {
        let terms = self.planes().filter_map(|plane| plane.term_of(&self.table));
        terms.max().unwrap_or(0)
    }

    /// Whether no data plane has answered for a while.
    pub(crate) fn is_silent(&self) -> bool {
        self.planes()
            .all(|plane| plane.outage().silent >= ISOLATION)
    }

    /// How much of `down_after` has passed since the host with this address was seen to send, or
    /// since it left the list. The local data plane is never given up.
    pub(crate) fn overdue(&self, address: IpAddr) -> f64 {
        let host = self.hosts.iter().find(|host| host.carries(address));
        let outage = host.map_or(self.made.elapsed(), Host::outage);
        (self.down_after).map_or(0.0, |limit| outage.div_duration_f64(limit))
    }

    /// Gives its whole table to each data plane that is new or has fallen behind.
    pub(crate) async fn reconcile<I: Iterator<Item = Wanted>>(&mut self, all: impl Fn() -> I) {
        let mut replacements = Vec::new();
        for host in &mut self.hosts {
            if !host.members.iter().any(Plane::needs_table) {
                continue;
            }
            let own = all().filter(|(address, ..)| host.carries(*address));
            let flows: BTreeMap<_, _> = own
                .filter_map(|(_, name, flow)| Some((name, flow?)))
                .collect();
            let behind = host.members.iter_mut().filter(|plane| plane.needs_table());
            replacements.extend(behind.map(|plane| plane.replace(flows.clone())));
        }
        join_all(replacements).await;
    }

    /// Shares out the changes. A data plane that is down gets its whole table later.
    pub(crate) fn plan(&mut self, wanted: &[Wanted]) -> Plan {
        let mut steps = Vec::new();
        for host in &mut self.hosts {
            let own = wanted.iter().filter(|(address, ..)| host.carries(*address));
            let own: BTreeMap<_, _> = own.map(|(_, name, flow)| (name, flow)).collect();
            for plane in &mut host.members {
                let mut step = Step::default();
                (step.puts, step.deletes) = (own.iter())
                    .filter(|(name, flow)| !plane.holds(name, flow.as_ref()))
                    .map(|(name, flow)| ((*name).clone(), (*flow).clone()))
                    .partition(|(_, flow)| flow.is_some());
                if !plane.is_up() && step.puts.len() + step.deletes.len() > 0 {
                    plane.fall_behind();
                    step = Step::default();
                }
                steps.push(step);
            }
        }
        Plan(steps)
    }

    /// Puts the plan's flows on all data planes at once, and gives those that any has refused.
    pub(crate) async fn offer(
        &mut self,
        plan: &mut Plan,
    ) -> Result<BTreeMap<Name, Refusal>, ClientError> {
        let offers = self
            .planes_mut()
            .zip(&mut plan.0)
            .map(async |(plane, step)| {
                let mut refused = plane.edit(step.puts.clone(), &mut step.undo).await?;
                if !refused.is_empty() && !step.deletes.is_empty() {
                    // The flows on their way out may hold the room that the new ones need.
                    let mut edits = std::mem::take(&mut step.deletes);
                    edits.extend(step.puts.clone());
                    refused = plane.edit(edits, &mut step.undo).await?;
                }
                step.puts.retain(|name, _| refused.contains_key(name));
                Ok(refused)
            });
        let answers: Result<Vec<_>, _> = join_all(offers).await.into_iter().collect();
        Ok(answers?.into_iter().flatten().collect())
    }

    /// The batch is committed: deletes its flows, and sees to it that refused ones are put later.
    pub(crate) async fn complete(&mut self, plan: Plan) {
        let steps = self.planes_mut().zip(plan.0).map(|(plane, step)| {
            if !step.puts.is_empty() {
                plane.retry_later();
            }
            plane.enforce(step.deletes)
        });
        join_all(steps).await;
    }

    pub(crate) async fn undo(&mut self, plan: Plan) {
        let steps = self.planes_mut().zip(plan.0);
        join_all(steps.map(|(plane, step)| plane.enforce(step.undo))).await;
    }
}
