//! The BM-SC's loop: gather inputs, commit them as one batch, answer, and send what is due.

use std::time::{Duration, Instant};

use mbms_diameter::Action;
use mbms_diameter::codec::{Fault, ResultCode};
use mbms_diameter::mb2c::{GCS_ACTION, Gar};
use mbms_diameter::node::{Event, Incoming};
use mbms_diameter::sgmb::{Rar, SESSION_TERMINATION};

use super::courier::{Courier, Round};
use super::lifecycle::has_timers;
use super::requests::{Blanket, Body, News, Reply, Request, final_form, refuse_all};
use super::{Areas, Engine};
use crate::attempt::Attempt;
use crate::backlog::{Backlog, Waiting};
use crate::config::{BmscConfig, Server, Sgmb};
use crate::ledger::{Failure, Ledger, now};
use crate::process::Role;
use crate::signalling::{Signalling, heartbeat_answer, not_leading, sender};
use crate::snapshot::Tally;
use crate::state::{Answer, Bearer, State};

/// The resolution of start times, expiry and heartbeats.
const TICK: Duration = Duration::from_millis(100);
/// The wait before timers are run again, after their changes could not be stored.
const STORE_RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Bmsc {
    areas: Areas,
    ledger: Ledger<Bearer>,
    signalling: Signalling,
    courier: Courier,
    backlog: Backlog<(Request, Incoming)>,
    news: Vec<News>,
    /// Requests whose answer is in the state, with its key.
    answering: Vec<(String, Incoming)>,
    timers_resume: Instant,
    /// The bearers have yet to follow a reload.
    is_reconfigured: bool,
    tally: Tally,
}

impl Role for Bmsc {
    type Row = Bearer;

    fn prepare(config: &BmscConfig, state: &mut State, attempt: &mut Attempt) {
        Engine::new(config, &Areas::new(&config.areas), state, attempt).follow_configuration();
    }

    fn new(ledger: Ledger<Bearer>, signalling: Signalling) -> Self {
        Self {
            areas: Areas::new(&ledger.config.areas),
            courier: Courier::new(&ledger.config, &ledger.state),
            backlog: Backlog::new(),
            news: Vec::new(),
            answering: Vec::new(),
            timers_resume: Instant::now(),
            is_reconfigured: false,
            tally: Tally::default(),
            ledger,
            signalling,
        }
    }

    fn parts(&mut self) -> (&mut Ledger<Bearer>, &Signalling) {
        (&mut self.ledger, &self.signalling)
    }

    fn into_signalling(self) -> Signalling {
        self.signalling
    }

    fn tally(&self) -> Tally {
        self.tally
    }

    fn follow_reload(&mut self) {
        self.areas = Areas::new(&self.ledger.config.areas);
        self.courier.follow(&self.ledger.config);
        self.is_reconfigured = true;
    }

    async fn wait(&mut self) {
        let busy = !self.news.is_empty() && self.ledger.is_leading()
            || self.backlog.has_batch(self.can_serve());
        tokio::select! {
            biased;
            Some(event) = self.signalling.events.recv() => self.take(event),
            Some(completion) = self.courier.next_completion() => self.courier.complete(completion, &mut self.news),
            () = self.ledger.fleet.changed() => {}
            () = tokio::task::yield_now(), if busy => {}
            () = tokio::time::sleep(TICK) => {}
        }
    }

    async fn work(&mut self) {
        while let Some(completion) = self.courier.try_next_completion() {
            self.courier.complete(completion, &mut self.news);
        }
        while let Ok(event) = self.signalling.events.try_recv() {
            self.take(event);
        }
        self.ledger.reconcile().await;
        self.run_batch().await;
        self.send_kept_answers();
        // Diameter has no fence, so only a process that is sure of its lead may send requests.
        if !self.ledger.is_leading() {
            return;
        }
        let round = Round {
            config: &self.ledger.config,
            state: &self.ledger.state,
            node: &self.signalling.node,
        };
        if self.news.is_empty() {
            self.courier.dispatch(round);
        }
        self.courier.keep_heartbeats(round, &mut self.news);
    }
}

impl Bmsc {
    /// Whether there is no point in waiting for a data plane.
    fn can_serve(&self) -> bool {
        self.ledger.fleet.is_up() || !self.ledger.is_leading()
    }

    fn take(&mut self, event: Event) {
        match event {
            Event::Opened(peer)
                if self
                    .ledger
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
                Ok((host, body)) => self.enqueue(host, body, incoming),
                Err(fault) => incoming.refuse(&fault),
            },
        }
    }

    fn take_action(&mut self, incoming: Incoming) {
        let gar = match Gar::read(incoming.request()) {
            Ok(gar) => gar,
            Err(fault) => return incoming.refuse(&fault),
        };
        match sender(
            self.ledger.config.servers.iter().map(Server::party),
            &incoming,
        ) {
            Ok(server) => self.enqueue(server.host.into(), Body::Action(gar), incoming),
            Err(fault) => {
                tracing::warn!(%fault, "refused a request");
                self.tally.refused += gar.bearers.len() as u64;
                incoming.answer(refuse_all(
                    &gar,
                    Blanket::NotAuthorized,
                    self.ledger.state.restart_counter(),
                ));
            }
        }
    }

    fn read_gateway_request(&self, incoming: &Incoming) -> Result<(String, Body), Fault> {
        let gateway = sender(self.ledger.config.sgmb.iter().map(Sgmb::party), incoming)?;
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

    fn enqueue(&mut self, host: String, body: Body, incoming: Incoming) {
        self.courier.heard_from(&host);
        let message = incoming.request();
        let request = Request {
            key: Answer::key_for(&host, message),
            realm: message.origin_realm(),
            restart_counter: message.restart_counter(),
            host: host.clone(),
            body,
        };
        let flows = request.bearers();
        self.backlog.push(&host, (request, incoming), flows);
    }

    async fn run_batch(&mut self) {
        let batch = self.backlog.take_batch(self.can_serve());
        let (config, lost) = (self.ledger.config.clone(), self.ledger.lost_addresses());
        let chores = self.timers_resume <= Instant::now()
            && (has_timers(&self.ledger.state, now()) || self.is_reconfigured || !lost.is_empty());
        if batch.is_empty() && self.news.is_empty() && !chores {
            return;
        }
        let outcome = self.ledger.transact(|state, attempt| {
            let mut engine = Engine::new(&config, &self.areas, state, attempt);
            engine.attempt.input = 0;
            if chores {
                if self.is_reconfigured {
                    engine.follow_configuration();
                }
                if !lost.is_empty() {
                    engine.give_up_on(&lost);
                }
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
            (batch.iter().map(answer).collect::<Vec<_>>(), engine.tally)
        });
        let replies = match outcome.await {
            Ok((replies, tally)) => {
                self.is_reconfigured &= !chores;
                self.tally += tally;
                self.news.clear();
                replies
            }
            Err(Failure::Plane) => return self.backlog.put_back(batch),
            Err(failure) => {
                // The state still calls for what the news said, so that will be heard again. Only
                // a restart may never be told twice, and is kept while the lead is in doubt.
                let is_kept = |news: &News| {
                    failure == Failure::NotLeading && matches!(news, News::Counters { .. })
                };
                self.news.retain(is_kept);
                self.courier.pause();
                self.timers_resume = Instant::now() + STORE_RETRY;
                let requests = batch.iter().map(|waiting| &waiting.request.0);
                self.tally.refused += requests.clone().map(Request::bearers).sum::<usize>() as u64;
                requests
                    .map(|request| self.reply_unstored(request, failure))
                    .collect()
            }
        };
        for (waiting, reply) in batch.into_iter().zip(replies) {
            match (waiting.request, reply) {
                ((_, incoming), Reply::Now(answer)) => incoming.answer(answer),
                ((request, incoming), Reply::Kept) => self.answering.push((request.key, incoming)),
            }
        }
    }

    fn reply_unstored(&self, request: &Request, failure: Failure) -> Reply {
        let state = &self.ledger.state;
        match &request.body {
            _ if state.answers.get(&request.key).is_some() => Reply::Kept,
            Body::Action(gar) if failure == Failure::NotLeading && !gar.is_heartbeat() => {
                Reply::Now(Err(not_leading()))
            }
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
            // A successor may have settled it otherwise, and then sends no GNR.
            let is_open = answers.get(&key).is_some_and(|answer| answer.is_held(0));
            if is_open && !self.ledger.is_leading() {
                incoming.refuse(&not_leading());
                continue;
            }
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
