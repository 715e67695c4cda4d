//! One task for each BM-SC, which does all that concerns its bearers, one thing at a time.

mod bearers;
mod requests;
mod upkeep;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mbms_api::Name;
use mbms_diameter::Tmgi;
use mbms_diameter::mb2c::{Client, ClientError, ClientOptions, Gaa, Gar};
use mbms_tls::Tls;
use tokio::sync::{mpsc, oneshot};
use tokio::time::MissedTickBehavior;

use crate::config::Bmsc;
use crate::hub::Hub;
use crate::refusal::{Code, Refusal};
use crate::spec::BearerSpec;

const TICK: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_secs(10);
const RECONNECT_INTERVAL: Duration = Duration::from_secs(1);
const QUEUE: usize = 1024;

/// A bearer as it is to be, or with `None` its release. The answer says whether it is new.
type Command = (
    Name,
    Option<BearerSpec>,
    oneshot::Sender<Result<bool, Refusal>>,
);

/// The way to a BM-SC's task.
pub(crate) struct Handle(mpsc::Sender<Command>);

impl Handle {
    pub(crate) async fn ask(&self, name: &Name, spec: Option<BearerSpec>) -> Result<bool, Refusal> {
        let (reply, answer) = oneshot::channel();
        let busy = || Code::Unavailable.because("too many requests wait for the BM-SC");
        (self.0.try_send((name.clone(), spec, reply))).map_err(|_| busy())?;
        answer.await.map_err(|_| busy())?
    }
}

struct Link {
    hub: Arc<Hub>,
    /// In lower case, as the state has it.
    host: String,
    bmsc: Bmsc,
    options: ClientOptions,
    client: Option<Client>,
    /// Why the last attempt to connect failed, and when.
    failure: Option<(Refusal, Instant)>,
    heartbeat_at: Instant,
    /// A TMGI that is not listed is due, so that each is verified on a new connection.
    renew_at: BTreeMap<Tmgi, Instant>,
    /// When a bearer is next set up again, and the wait that led there.
    retry_at: BTreeMap<Name, (Instant, Duration)>,
}

/// The task runs until the handle is dropped.
pub(crate) fn new(
    hub: Arc<Hub>,
    bmsc: Bmsc,
    tls: Option<Tls>,
) -> (Handle, impl Future<Output = ()>) {
    let own = &hub.config.diameter;
    let mut options = ClientOptions::new(bmsc.connect, &own.host, &own.realm);
    options.peer_host = Some(bmsc.relay.as_ref().unwrap_or(&bmsc.host).clone());
    options.destination_host = Some(bmsc.host.clone());
    options.destination_realm.clone_from(&bmsc.realm);
    options.tls = tls.filter(|_| bmsc.tls);
    options.restart_counter = hub.lock().state.restart_counter;
    options.timeout = TIMEOUT;
    let mut link = Link {
        hub,
        host: bmsc.host.to_ascii_lowercase(),
        bmsc,
        options,
        client: None,
        failure: None,
        heartbeat_at: Instant::now(),
        renew_at: BTreeMap::new(),
        retry_at: BTreeMap::new(),
    };
    link.set_client(None);
    let (sender, commands) = mpsc::channel(QUEUE);
    (Handle(sender), link.run(commands))
}

impl Link {
    async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let notification = async {
                match &mut self.client {
                    Some(client) => client.notification().await,
                    None => std::future::pending().await,
                }
            };
            // What fails here has been logged, and is tried again.
            tokio::select! {
                gnr = notification => match gnr {
                    Some(gnr) => drop(self.take_notification(gnr).await),
                    None => self.disconnect("it has closed the connection"),
                },
                _ = ticks.tick() => drop(self.upkeep().await),
                command = commands.recv() => {
                    let Some((name, spec, reply)) = command else { break };
                    let _gone = reply.send(match spec {
                        Some(spec) => self.put(&name, spec).await,
                        None => self.release(&name).await.map(|()| false),
                    });
                }
            }
        }
        if let Some(client) = self.client {
            client.close().await;
        }
    }

    fn set_client(&mut self, client: Option<Client>) {
        let status = &mut self.hub.lock().status;
        status.bmscs.insert(self.host.clone(), client.is_some());
        if let Some(old) = std::mem::replace(&mut self.client, client) {
            tokio::spawn(old.close());
        }
    }

    fn disconnect(&mut self, reason: &str) {
        tracing::warn!(
            bmsc = self.host,
            reason,
            "lost the BM-SC; its bearers go on"
        );
        self.set_client(None);
    }

    /// Connects if need be, and then learns whether the BM-SC has restarted.
    async fn connect(&mut self) -> Result<(), Refusal> {
        match &self.failure {
            _ if self.client.is_some() => return Ok(()),
            Some((refusal, at)) if at.elapsed() < RECONNECT_INTERVAL => return Err(refusal.clone()),
            _ => {}
        }
        let outcome = match Client::connect(self.options.clone()).await {
            Ok(client) => {
                self.set_client(Some(client));
                self.renew_at.clear();
                self.retry_at.clear();
                self.request(Gar::default()).await.map(drop)
            }
            Err(error) => Err(self.unreachable(&error)),
        };
        let last = self.failure.take().map(|(refusal, _)| refusal);
        match &outcome {
            Ok(()) => tracing::info!(bmsc = self.host, "connected to the BM-SC"),
            Err(refusal) => {
                if last.as_ref() != Some(refusal) {
                    tracing::warn!("{refusal}");
                }
                self.failure = Some((refusal.clone(), Instant::now()));
            }
        }
        // Some BM-SCs refuse a request that asks for nothing, and serve all others.
        outcome.or_else(|refusal| self.client.as_ref().map(drop).ok_or(refusal))
    }

    fn unreachable(&self, cause: &dyn std::fmt::Display) -> Refusal {
        Code::Unavailable.because(format!("cannot reach the BM-SC {}: {cause}", self.host))
    }

    async fn request(&mut self, gar: Gar) -> Result<Gaa, Refusal> {
        let client = self.client.as_ref();
        let client = client.ok_or_else(|| self.unreachable(&"there is no connection"))?;
        let answer = client.request(gar).await;
        self.heartbeat_at = Instant::now() + self.hub.config.diameter.heartbeat;
        match answer {
            Ok(gaa) => {
                self.take_restart_counter(gaa.restart_counter).await?;
                Ok(gaa)
            }
            Err(ClientError::Link(error)) => {
                self.disconnect(&error.to_string());
                Err(self.unreachable(&error))
            }
            Err(error) => Err(Code::BmscRefused.because(error)),
        }
    }
}
