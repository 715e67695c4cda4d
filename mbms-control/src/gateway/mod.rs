//! The MBMS gateway's loop. It has no signalling to the MME.

mod terminations;
mod tunnels;

use std::sync::Arc;
use std::time::Duration;

use mbms_diameter::Action;
use mbms_diameter::codec::{Fault, ResultCode};
use mbms_diameter::node::{Event, Incoming, Peer};
use mbms_diameter::sgmb::{ABORT_SESSION, Rar};

use crate::backlog::{Backlog, Waiting};
use crate::ledger::{Failure, Ledger, now};
use crate::process::Role;
use crate::signalling::{Signalling, heartbeat_answer, not_leading, sender};
use crate::snapshot::Tally;
use crate::state::{Answer, Tunnel};
use terminations::Terminations;
use tunnels::{Engine, Request};

const TICK: Duration = Duration::from_millis(250);

pub(crate) struct Gateway {
    ledger: Ledger<Tunnel>,
    signalling: Signalling,
    backlog: Backlog<(Request, Incoming)>,
    /// BM-SCs that have connected, and so shown whether they have restarted.
    arrivals: Vec<Arc<Peer>>,
    terminations: Terminations,
    tally: Tally,
}

impl Role for Gateway {
    type Row = Tunnel;

    fn new(ledger: Ledger<Tunnel>, signalling: Signalling) -> Self {
        Self {
            ledger,
            signalling,
            backlog: Backlog::new(),
            arrivals: Vec::new(),
            terminations: Terminations::default(),
            tally: Tally::default(),
        }
    }

    fn parts(&mut self) -> (&mut Ledger<Tunnel>, &Signalling) {
        (&mut self.ledger, &self.signalling)
    }

    fn into_signalling(self) -> Signalling {
        self.signalling
    }

    fn tally(&self) -> Tally {
        self.tally
    }

    async fn wait(&mut self) {
        let busy = self.backlog.has_batch(self.can_serve());
        tokio::select! {
            biased;
            Some(event) = self.signalling.events.recv() => self.take(event),
            () = self.ledger.fleet.changed() => {}
            () = tokio::task::yield_now(), if busy => {}
            () = tokio::time::sleep(TICK) => {}
        }
    }

    async fn work(&mut self) {
        while let Ok(event) = self.signalling.events.try_recv() {
            self.take(event);
        }
        self.ledger.reconcile().await;
        self.run_batch().await;
        self.terminations.send(&self.ledger, &self.signalling.node);
    }
}

impl Gateway {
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
                    .bmscs()
                    .any(|bmsc| bmsc.host == peer.host) =>
            {
                self.arrivals.retain(|earlier| *earlier != peer);
                self.arrivals.push(peer)
            }
            Event::Opened(_) | Event::Closed(_) => {}
            Event::Request(incoming) => match self.read(&incoming) {
                Ok(request) => {
                    let flows = request
                        .rar
                        .as_ref()
                        .is_some_and(|rar| rar.action == Action::Start);
                    self.backlog
                        .push(&request.bmsc.clone(), (request, incoming), flows.into());
                }
                Err(fault) => incoming.refuse(&fault),
            },
        }
    }

    fn read(&self, incoming: &Incoming) -> Result<Request, Fault> {
        let (bmsc, message) = (
            sender(self.ledger.config.bmscs(), incoming)?,
            incoming.request(),
        );
        Ok(Request {
            bmsc: bmsc.host.into(),
            key: Answer::key_for(bmsc.host, message),
            session_id: message.session_id().unwrap_or_default(),
            realm: message.origin_realm(),
            restart_counter: message.restart_counter(),
            rar: (message.command() != ABORT_SESSION)
                .then(|| message.body::<Rar>())
                .transpose()?,
        })
    }

    async fn run_batch(&mut self) {
        let batch = self.backlog.take_batch(self.can_serve());
        let (config, terminated) = (self.ledger.config.clone(), self.terminations.answered());
        let untidy = self.ledger.state.is_untidy(now());
        if batch.is_empty() && self.arrivals.is_empty() && terminated.is_empty() && !untidy {
            return;
        }
        let outcome = self.ledger.transact(|state, attempt| {
            if untidy {
                state.tidy(attempt.now);
            }
            let mut engine = Engine {
                config: &config,
                state,
                attempt,
            };
            for session in &terminated {
                if let Some(port) = engine.state.tunnels.index().ports.get(session).copied() {
                    engine.close(port, "its data plane is down");
                }
            }
            for peer in &self.arrivals {
                engine.note_counters(&peer.host, peer.restart_counter, peer.origin_state_id);
            }
            let answer = |(input, waiting): (usize, &Waiting<(Request, Incoming)>)| {
                engine.attempt.input = input;
                engine.answer(&waiting.request.0)
            };
            batch.iter().enumerate().map(answer).collect()
        });
        let answers: Vec<_> = match outcome.await {
            Ok(answers) => {
                self.arrivals.clear();
                answers
            }
            Err(Failure::Plane) => return self.backlog.put_back(batch),
            Err(failure) => {
                let fault = match failure {
                    Failure::NotLeading => not_leading(),
                    _ => Fault::new(ResultCode::TOO_BUSY, "the state cannot be stored"),
                };
                let counter = self.ledger.state.restart_counter();
                let answer = |waiting: &Waiting<(Request, Incoming)>| match &waiting.request.0.rar {
                    Some(rar) if rar.action == Action::Heartbeat => Ok(heartbeat_answer(counter)),
                    _ => Err(fault.clone()),
                };
                batch.iter().map(answer).collect()
            }
        };
        for (waiting, answer) in batch.into_iter().zip(answers) {
            let (request, incoming) = waiting.request;
            match (
                request
                    .rar
                    .is_none_or(|rar| rar.action != Action::Heartbeat),
                &answer,
            ) {
                (false, _) => {}
                (true, Ok(_)) => self.tally.granted += 1,
                (true, Err(_)) => self.tally.refused += 1,
            }
            incoming.answer(answer);
        }
    }
}
