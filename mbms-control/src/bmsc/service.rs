//! The BM-SC's loop: gather inputs, commit them as one batch, answer, and send what is due.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mbms_diameter::Action;
use mbms_diameter::codec::{Fault, ResultCode};
use mbms_diameter::mb2c::{self, GCS_ACTION, Gar};
use mbms_diameter::node::{Event, Incoming, Throttle};
use mbms_diameter::sgmb::{self, Rar, SESSION_TERMINATION};

use super::courier::{Courier, Round};
use super::lifecycle::has_timers;
use super::requests::{
    Blanket, Body, News, Reply, Request, final_form, heartbeat_answer, refuse_all,
};
use super::{Areas, Engine};
use crate::StartError;
use crate::backlog::{Backlog, Waiting};
use crate::config::{BmscConfig, Server, Sgmb};
use crate::ledger::{Failure, Ledger, now};
use crate::signalling::{Signalling, sender};
use crate::state::{Answer, Bearer};

/// The resolution of start times, expiry and heartbeats.
const TICK: Duration = Duration::from_millis(100);
/// The wait before timers are run again, after their changes could not be stored.
const STORE_RETRY: Duration = Duration::from_secs(1);

/// The BM-SC's control process.
pub struct Bmsc {
    config: Arc<BmscConfig>,
    areas: Areas,
    ledger: Ledger<Bearer>,
    signalling: Signalling,
    courier: Courier,
    backlog: Backlog<(Request, Incoming)>,
    news: Vec<News>,
    /// Requests whose answer is in the state, with its key.
    answering: Vec<(String, Incoming)>,
    timers_resume: Instant,
    refusals: Throttle,
}

impl Bmsc {
    /// Opens the state and the Diameter ports. The data plane's socket is in `state_dir` too, and
    /// may appear later. Needs a tokio runtime.
    pub fn start(config: BmscConfig, state_dir: &Path) -> Result<Self, StartError> {
        config.validate()?;
        let (areas, config) = (Areas::new(&config.areas), Arc::new(config));
        let ledger = Ledger::open(state_dir, config.clone(), |state, attempt| {
            Engine::new(&config, &areas, state, attempt).follow_configuration();
        })?;
        let applications = [mb2c::BMSC]
            .into_iter()
            .chain(config.sgmb.as_ref().map(|_| sgmb::BMSC))
            .collect();
        let restart_counter = ledger.state.restart_counter();
        Ok(Self {
            signalling: Signalling::start(
                BmscConfig::SECTION,
                &config.diameter,
                applications,
                config.parties(),
                restart_counter,
            )?,
            courier: Courier::new(&config, &ledger.state),
            backlog: Backlog::new(),
            news: Vec::new(),
            answering: Vec::new(),
            timers_resume: Instant::now(),
            refusals: Throttle::default(),
            config,
            areas,
            ledger,
        })
    }

    /// The Diameter addresses bound: first those for TCP, then those for TLS.
    pub fn listening(&self) -> &[SocketAddr] {
        &self.signalling.listening
    }

    /// Serves until `stop` ends, and then takes leave of the peers. The bearers go on.
    pub async fn run(mut self, stop: impl Future<Output = ()>) {
        let mut stop = std::pin::pin!(stop);
        loop {
            let busy = !self.news.is_empty() || self.backlog.has_batch(self.ledger.plane.is_up());
            tokio::select! {
                biased;
                () = &mut stop => break,
                Some(event) = self.signalling.events.recv() => self.take(event),
                Some(completion) = self.courier.next_completion() => self.courier.complete(completion, &mut self.news),
                () = self.ledger.plane.changed() => {}
                () = tokio::task::yield_now(), if busy => {}
                () = tokio::time::sleep(TICK) => {}
            }
            while let Some(completion) = self.courier.try_next_completion() {
                self.courier.complete(completion, &mut self.news);
            }
            while let Ok(event) = self.signalling.events.try_recv() {
                self.take(event);
            }
            self.ledger.reconcile().await;
            self.run_batch().await;
            self.send_kept_answers();
            let round = Round {
                config: &self.config,
                state: &self.ledger.state,
                node: &self.signalling.node,
            };
            if self.news.is_empty() {
                self.courier.dispatch(round);
            }
            self.courier.keep_heartbeats(round, &mut self.news);
        }
        drop((self.backlog, self.answering));
        self.signalling.node.shut_down().await;
    }

    fn take(&mut self, event: Event) {
        match event {
            Event::Opened(peer)
                if self
                    .config
                    .sgmb
                    .as_ref()
                    .is_some_and(|sgmb| sgmb.host == peer.host) =>
            {
                tracing::info!(peer = peer.host, "connected to the gateway");
                let (restart_counter, origin_state_id) =
                    (peer.restart_counter, peer.origin_state_id);
                self.news.push(News::Counters {
                    host: peer.host.clone(),
                    restart_counter,
                    origin_state_id,
                });
            }
            Event::Opened(_) | Event::Closed(_) => {}
            Event::Request(incoming) if incoming.request().command() == GCS_ACTION => {
                self.take_action(incoming)
            }
            Event::Request(incoming) => match self.read_gateway_request(&incoming) {
                Ok((host, body)) => self.enqueue(host, body, 0, incoming),
                Err(fault) => incoming.refuse(&fault),
            },
        }
    }

    fn take_action(&mut self, incoming: Incoming) {
        let gar = match Gar::read(incoming.request()) {
            Ok(gar) => gar,
            Err(fault) => return incoming.refuse(&fault),
        };
        match sender(self.config.servers.iter().map(Server::party), &incoming) {
            Ok(server) => {
                let flows = gar.bearers.len();
                self.enqueue(server.host.into(), Body::Action(gar), flows, incoming);
            }
            Err(fault) => {
                if self.refusals.allows() {
                    tracing::warn!(%fault, "refused a request");
                }
                incoming.answer(refuse_all(
                    &gar,
                    Blanket::NotAuthorized,
                    self.ledger.state.restart_counter(),
                ));
            }
        }
    }

    fn read_gateway_request(&self, incoming: &Incoming) -> Result<(String, Body), Fault> {
        let gateway = sender(self.config.sgmb.iter().map(Sgmb::party), incoming)?;
        let request = incoming.request();
        let body = if request.command() == SESSION_TERMINATION {
            Body::Termination {
                session_id: request.session_id().unwrap_or_default(),
                request: request.body()?,
            }
        } else if request.body::<Rar>()?.action == Action::Heartbeat {
            Body::GatewayHeartbeat
        } else {
            return Err(Fault::new(
                ResultCode::UNABLE_TO_COMPLY,
                "a gateway's RAR can only be a heartbeat",
            ));
        };
        Ok((gateway.host.into(), body))
    }

    fn enqueue(&mut self, host: String, body: Body, flows: usize, incoming: Incoming) {
        self.courier.heard_from(&host);
        let message = incoming.request();
        let request = Request {
            key: Answer::key_for(&host, message),
            realm: message.origin_realm(),
            restart_counter: message.restart_counter(),
            host: host.clone(),
            body,
        };
        self.backlog.push(&host, (request, incoming), flows);
    }

    async fn run_batch(&mut self) {
        let batch = self.backlog.take_batch(self.ledger.plane.is_up());
        let timers = self.timers_resume <= Instant::now() && has_timers(&self.ledger.state, now());
        if batch.is_empty() && self.news.is_empty() && !timers {
            return;
        }
        let outcome = self.ledger.transact(|state, attempt| {
            let mut engine = Engine::new(&self.config, &self.areas, state, attempt);
            engine.attempt.input = 0;
            if timers {
                engine.run_timers();
            }
            for news in &self.news {
                engine.attempt.input += 1;
                engine.hear(news);
            }
            let answer = |waiting: &Waiting<(Request, Incoming)>| {
                engine.attempt.input += 1;
                engine.answer(&waiting.request.0)
            };
            batch.iter().map(answer).collect::<Vec<_>>()
        });
        let replies = match outcome.await {
            Ok(replies) => replies,
            Err(Failure::Plane) => return self.backlog.put_back(batch),
            Err(Failure::Store) => {
                // What the news said will be heard again, since the state still calls for it.
                self.courier.pause();
                self.timers_resume = Instant::now() + STORE_RETRY;
                batch
                    .iter()
                    .map(|waiting| self.reply_unstored(&waiting.request.0))
                    .collect()
            }
        };
        self.news.clear();
        for (waiting, reply) in batch.into_iter().zip(replies) {
            match (waiting.request, reply) {
                ((_, incoming), Reply::Now(answer)) => incoming.answer(answer),
                ((request, incoming), Reply::Kept) => self.answering.push((request.key, incoming)),
            }
        }
    }

    fn reply_unstored(&self, request: &Request) -> Reply {
        let state = &self.ledger.state;
        match &request.body {
            _ if state.answers.get(&request.key).is_some() => Reply::Kept,
            Body::Action(gar) => {
                Reply::Now(refuse_all(gar, Blanket::NotStored, state.restart_counter()))
            }
            Body::GatewayHeartbeat => Reply::Now(Ok(heartbeat_answer(state.restart_counter()))),
            Body::Termination { .. } => Reply::Now(Err(Fault::new(
                ResultCode::TOO_BUSY,
                "the state cannot be stored",
            ))),
        }
    }

    fn send_kept_answers(&mut self) {
        let (answers, now) = (&self.ledger.state.answers, now());
        let complete = |(key, _): &mut (String, Incoming)| {
            !answers.get(key).is_some_and(|answer| answer.is_held(now))
        };
        for (key, incoming) in self.answering.extract_if(.., complete) {
            let lost = || {
                Fault::new(
                    ResultCode::UNABLE_TO_COMPLY,
                    "the outcome is no longer known",
                )
            };
            incoming.answer(answers.get(&key).and_then(final_form).ok_or_else(lost));
        }
    }
}
