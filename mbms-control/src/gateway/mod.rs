//! The MBMS gateway's loop. It has no signalling to the MME.

mod tunnels;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use mbms_diameter::Action;
use mbms_diameter::codec::{Fault, ResultCode};
use mbms_diameter::node::{Event, Incoming, Peer};
use mbms_diameter::sgmb::{self, ABORT_SESSION, Rar};

use crate::StartError;
use crate::backlog::{Backlog, Waiting};
use crate::config::GatewayConfig;
use crate::ledger::{Failure, Ledger, now};
use crate::signalling::{Signalling, sender};
use crate::state::{Answer, Tunnel};
use tunnels::{Engine, Request};

const TICK: Duration = Duration::from_millis(250);

/// The gateway's control process.
pub struct Gateway {
    config: Arc<GatewayConfig>,
    ledger: Ledger<Tunnel>,
    signalling: Signalling,
    backlog: Backlog<(Request, Incoming)>,
    /// BM-SCs that have connected, and so shown whether they have restarted.
    arrivals: Vec<Arc<Peer>>,
}

impl Gateway {
    /// Opens the state and the Diameter ports, as [`Bmsc::start`](crate::Bmsc::start) does.
    pub fn start(config: GatewayConfig, state_dir: &Path) -> Result<Self, StartError> {
        config.validate()?;
        let config = Arc::new(config);
        let ledger = Ledger::open(state_dir, config.clone(), |_, _| {})?;
        let (applications, counter) = (vec![sgmb::GATEWAY], ledger.state.restart_counter());
        let signalling = Signalling::start(
            GatewayConfig::SECTION,
            &config.diameter,
            applications,
            config.bmscs(),
            counter,
        )?;
        Ok(Self {
            config,
            ledger,
            signalling,
            backlog: Backlog::new(),
            arrivals: Vec::new(),
        })
    }

    /// The Diameter addresses bound: first those for TCP, then those for TLS.
    pub fn listening(&self) -> &[SocketAddr] {
        &self.signalling.listening
    }

    /// Serves until `stop` ends, and then takes leave of the peers. The bearers go on.
    pub async fn run(mut self, stop: impl Future<Output = ()>) {
        tokio::pin!(stop);
        loop {
            tokio::select! {
                biased;
                () = &mut stop => break,
                Some(event) = self.signalling.events.recv() => self.take(event),
                () = self.ledger.plane.changed() => {}
                () = tokio::task::yield_now(), if self.backlog.has_batch(self.ledger.plane.is_up()) => {}
                () = tokio::time::sleep(TICK) => {}
            }
            while let Ok(event) = self.signalling.events.try_recv() {
                self.take(event);
            }
            self.ledger.reconcile().await;
            self.run_batch().await;
        }
        drop(self.backlog);
        self.signalling.node.shut_down().await;
    }

    fn take(&mut self, event: Event) {
        match event {
            Event::Opened(peer) if self.config.bmscs().any(|bmsc| bmsc.host == peer.host) => {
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
        let (bmsc, message) = (sender(self.config.bmscs(), incoming)?, incoming.request());
        Ok(Request {
            bmsc: bmsc.host.into(),
            key: Answer::key_for(bmsc.host, message),
            session_id: message.session_id().unwrap_or_default(),
            restart_counter: message.restart_counter(),
            rar: (message.command() != ABORT_SESSION)
                .then(|| message.body::<Rar>())
                .transpose()?,
        })
    }

    async fn run_batch(&mut self) {
        let batch = self.backlog.take_batch(self.ledger.plane.is_up());
        let untidy = self.ledger.state.is_untidy(now());
        if batch.is_empty() && self.arrivals.is_empty() && !untidy {
            return;
        }
        let outcome = self.ledger.transact(|state, attempt| {
            if untidy {
                state.tidy(attempt.now);
            }
            let mut engine = Engine {
                config: &self.config,
                state,
                attempt,
            };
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
            Ok(answers) => answers,
            Err(Failure::Plane) => return self.backlog.put_back(batch),
            Err(Failure::Store) => vec![
                Err(Fault::new(
                    ResultCode::TOO_BUSY,
                    "the state cannot be stored"
                ));
                batch.len()
            ],
        };
        self.arrivals.clear();
        batch
            .into_iter()
            .zip(answers)
            .for_each(|(waiting, answer)| waiting.request.1.answer(answer));
    }
}
