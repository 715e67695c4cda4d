//! Starting and stopping.

use std::fmt::Display;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mbms_control::config::{At, InvalidSetting};
use mbms_control::store::{Sqlite, Store, StoreError};
use mbms_mcptt::sip::Agent;
use tokio::task::JoinSet;

use crate::api::{self, App};
use crate::config::Config;
use crate::groups::Groups;
use crate::hub::{Hub, Status};
use crate::media::{self, Table};
use crate::state::{Edit, State};
use crate::{SOCKET_NAME, announcer, link, reports};

/// The service cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The configuration is not valid.
    #[error(transparent)]
    Config(#[from] InvalidSetting),
    /// The state cannot be used.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A socket cannot be opened.
    #[error("cannot listen on {0}")]
    Listen(String, #[source] io::Error),
}

fn cannot_listen(place: impl Display) -> impl FnOnce(io::Error) -> StartError {
    move |error| StartError::Listen(place.to_string(), error)
}

/// The running service.
pub struct Participating {
    hub: Arc<Hub>,
    listening: Vec<SocketAddr>,
    tasks: JoinSet<()>,
    links: JoinSet<()>,
}

/// Reads the status of a [`Participating`] from anywhere.
#[derive(Clone)]
pub struct Monitor(Arc<Hub>);

impl Monitor {
    /// The status now.
    pub fn status(&self) -> Status {
        self.0.status()
    }
}

impl Participating {
    /// Reads the state, opens every socket, and begins to serve.
    pub async fn start(config: Config, state_dir: &Path) -> Result<Self, StartError> {
        config.validate()?;
        let tls = config.diameter_tls()?;
        let (store, state) = open_state(&config, state_dir)?;
        let media = config.media.clone();
        let floor_ports: Vec<_> = (state.groups.iter())
            .map(|(name, group)| (name.clone(), media.at(group.floor_port)))
            .collect();
        let control = UdpSocket::bind(media.at(0))
            .and_then(|socket| socket.set_nonblocking(true).map(|()| socket))
            .map_err(cannot_listen(media.address))?;
        let hub = Arc::new(Hub::new(config, store, state, control));
        let table = Arc::new(Table::new(hub.clone(), state_dir));
        // With a full disk, conversations that need no key go on.
        let _logged = media::reserve_indices(&hub).await;
        table.resume_conversations().await;
        let mut groups = Groups::new(hub.clone(), table.clone());
        for (name, address) in floor_ports {
            let served = UdpSocket::bind(address).and_then(|socket| groups.serve(&name, socket));
            served.map_err(cannot_listen(address))?;
        }

        let (mut tasks, mut links, mut listening) = (JoinSet::new(), JoinSet::new(), Vec::new());
        if let Some(sip) = &hub.config.sip {
            let bound = Agent::bind(sip.settings()).await;
            let (agent, requests) = bound.map_err(cannot_listen(sip.listen))?;
            listening.push(agent.local_address());
            tasks.spawn(announcer::run(hub.clone(), agent.into(), sip.audio.clone()));
            tasks.spawn(reports::run(hub.clone(), requests));
        }
        let handles = hub.config.bmscs.iter().map(|bmsc| {
            let (handle, task) = link::new(hub.clone(), bmsc.clone(), tls.clone());
            links.spawn(task);
            (bmsc.host.to_ascii_lowercase(), handle)
        });
        let router = api::router(App {
            links: handles.collect(),
            groups: groups.into(),
            hub: hub.clone(),
            table: table.clone(),
        });
        if let Some(settings) = &hub.config.api {
            settings.load()?;
            let bound = api::serve_tcp(settings.clone(), router.clone()).await;
            let (address, task) = bound.map_err(cannot_listen(settings.listen))?;
            listening.push(address);
            tasks.spawn(task);
        }
        let socket = state_dir.join(SOCKET_NAME);
        tasks.spawn(api::serve_unix(&socket, router).map_err(cannot_listen(socket.display()))?);
        tasks.spawn(media::run_timers(hub.clone()));
        tasks.spawn(media::keep_indices_reserved(hub.clone()));
        tasks.spawn(table.clone().keep_in_step());
        tasks.spawn(table.watch_voice());
        Ok(Self {
            hub,
            listening,
            tasks,
            links,
        })
    }

    /// Its addresses for SIP and for the API, where it has them.
    pub fn listening(&self) -> &[SocketAddr] {
        &self.listening
    }

    /// A handle on its status.
    pub fn monitor(&self) -> Monitor {
        Monitor(self.hub.clone())
    }

    /// Serves until `stop` ends. Bearers and voice go on after that.
    pub async fn run(mut self, stop: impl Future<Output = ()>) {
        tokio::select! {
            () = stop => {}
            Some(Err(error)) = self.tasks.join_next() => std::panic::resume_unwind(error.into_panic()),
            Some(Err(error)) = self.links.join_next() => std::panic::resume_unwind(error.into_panic()),
        }
        // That drops the links' handles, upon which they take leave of their BM-SCs.
        self.tasks.shutdown().await;
        let _ = tokio::time::timeout(Duration::from_secs(2), self.links.join_all()).await;
    }
}

fn open_state(config: &Config, state_dir: &Path) -> Result<(Sqlite, State), StartError> {
    let mut store = Sqlite::open(state_dir, "participating")?;
    let mut state = State::of_records(store.load()?)?;
    for (name, bearer) in &state.bearers {
        let host = &bearer.spec.bmsc;
        At::section("participating").require(
            config.bmsc(host).is_some(),
            "bmsc",
            format_args!("must list {host} until its bearer {name} is released"),
        )?;
    }
    if state.restart_counter.is_none() {
        // It has to rise when the state is lost, which makes the BM-SC free what we had.
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let edit = Edit::RestartCounter(now.as_secs() as u32);
        store.commit(&[edit.record()])?;
        state.apply(edit);
    }
    Ok((store, state))
}
