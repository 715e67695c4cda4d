//! An open connection: requests in both directions, the watchdog, and disconnection.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};

use super::base::{self, BASE, CAPABILITIES_EXCHANGE, DEVICE_WATCHDOG, DISCONNECT_PEER};
use super::transport::Transport;
use super::watchdog::{Alarm, Watchdog};
use super::{Event, LinkError, Peer, Shared};
use crate::codec::dictionary::DISCONNECT_CAUSE;
use crate::codec::{Avps, Fault, MAX_MESSAGE_LEN, Message, ResultCode};

/// The most unanswered requests on one connection. It is not read further until one is answered.
pub const MAX_REQUESTS_IN_FLIGHT: usize = 1024;
/// The same for the octets of those requests, and of answers that the peer has not taken.
const MAX_OCTETS_IN_FLIGHT: usize = 8 << 20;
/// The wait for a DPA, and after a DPR for the peer to close.
const PARTING_TIME: Duration = Duration::from_secs(1);
const REBOOTING: u32 = 0;

type AnswerSender = oneshot::Sender<Result<Message, LinkError>>;

#[derive(Debug)]
pub(super) enum Command {
    Request(Message, AnswerSender),
    /// The answer to a request of that many octets.
    Answer(Message, usize),
}

/// The way to a connection's task.
#[derive(Debug, Clone)]
pub(super) struct Link {
    commands: mpsc::UnboundedSender<Command>,
    healthy: Arc<AtomicBool>,
}

impl Link {
    pub(super) fn is_healthy(&self) -> bool {
        self.healthy.load(Ordering::Relaxed)
    }

    fn set_healthy(&self, healthy: bool) {
        self.healthy.store(healthy, Ordering::Relaxed);
    }

    /// If the connection has gone, so has whoever would care.
    pub(super) fn command(&self, command: Command) {
        let _ = self.commands.send(command);
    }
}

/// A request from a peer. If it is dropped, the answer is "too busy".
#[derive(Debug)]
pub struct Incoming {
    request: Message,
    len: usize,
    peer: Arc<Peer>,
    shared: Arc<Shared>,
    unanswered: Option<Link>,
}

impl Incoming {
    /// The request.
    pub fn request(&self) -> &Message {
        &self.request
    }

    /// The peer that delivered it, which may be a relay.
    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    /// Answers with success and these AVPs, or with an error.
    pub fn answer(mut self, outcome: Result<Avps, Fault>) {
        match outcome {
            Ok(body) => {
                let code = ResultCode::SUCCESS;
                self.shared.count(code);
                self.send(base::answer(
                    &self.shared.settings,
                    &self.request,
                    code,
                    body,
                ))
            }
            Err(fault) => self.refuse(&fault),
        }
    }

    /// Answers with an error.
    pub fn refuse(mut self, fault: &Fault) {
        self.send(refusal(&self.shared, &self.peer, &self.request, fault));
    }

    fn send(&mut self, answer: Message) {
        if let Some(link) = self.unanswered.take() {
            link.command(Command::Answer(answer, self.len));
        }
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        if self.unanswered.is_some() {
            let fault = Fault::new(ResultCode::TOO_BUSY, "try again later");
            self.shared.count(fault.code);
            self.send(base::refusal(&self.shared.settings, &self.request, &fault));
        }
    }
}

fn refusal(shared: &Shared, peer: &Peer, request: &Message, fault: &Fault) -> Message {
    if shared.refusals.allows() {
        tracing::warn!(peer = peer.host, command = request.command, %fault, "refused a request");
    }
    shared.count(fault.code);
    base::refusal(&shared.settings, request, fault)
}

/// Why a connection ended, as far as that bears on connecting again.
#[derive(Debug, Clone, Copy)]
pub(super) enum Ending {
    /// The peer said that it is busy, or does not want to talk (RFC 6733 5.4.3).
    Unwanted,
    Other,
}

pub(super) struct Connection {
    shared: Arc<Shared>,
    transport: Transport,
    peer: Arc<Peer>,
    local: IpAddr,
    link: Link,
    commands: mpsc::UnboundedReceiver<Command>,
    watchdog: Watchdog,
    awaited: HashMap<u32, AnswerSender>,
    hop_by_hop: u32,
    requests_in_flight: usize,
    octets_in_flight: usize,
    /// When to close, once a DPR has crossed in either direction.
    parting: Option<Instant>,
    ending: Ending,
}

impl Connection {
    /// Enters the connection in the node's table. It must then be served.
    pub(super) fn open(
        shared: &Arc<Shared>,
        transport: Transport,
        peer: Peer,
        local: IpAddr,
    ) -> Self {
        let (sender, commands) = mpsc::unbounded_channel();
        let link = Link {
            commands: sender,
            healthy: Arc::new(AtomicBool::new(true)),
        };
        let peer = Arc::new(peer);
        shared
            .links()
            .entry(peer.host.clone())
            .or_default()
            .push(link.clone());
        shared.changed.send_replace(());
        let _ = shared.events.send(Event::Opened(peer.clone()));
        Self {
            shared: shared.clone(),
            transport,
            peer,
            local,
            link,
            commands,
            watchdog: Watchdog::new(shared.settings.watchdog, Instant::now()),
            awaited: HashMap::new(),
            hop_by_hop: fastrand::u32(..),
            requests_in_flight: 0,
            octets_in_flight: 0,
            parting: None,
            ending: Ending::Other,
        }
    }

    pub(super) fn peer(&self) -> Arc<Peer> {
        self.peer.clone()
    }

    /// `revoked` ends if the peer is no longer allowed.
    pub(super) async fn serve(mut self, revoked: impl Future<Output = ()>) -> Ending {
        tracing::debug!(peer = ?self.peer.host, "connected");
        let Err(error) = self.exchange(revoked).await;
        if self.parting.is_none() && self.shared.refusals.allows() {
            tracing::warn!(peer = ?self.peer.host, %error, "lost a Diameter connection");
        }
        {
            let mut links = self.shared.links();
            if let Some(own) = links.get_mut(&self.peer.host) {
                own.retain(|link| !link.commands.same_channel(&self.link.commands));
            }
            links.retain(|_, links| !links.is_empty());
        }
        self.shared.changed.send_replace(());
        let _ = self.shared.events.send(Event::Closed(self.peer));
        tokio::spawn(self.transport.close());
        self.ending
    }

    async fn exchange(
        &mut self,
        revoked: impl Future<Output = ()>,
    ) -> Result<std::convert::Infallible, LinkError> {
        let shared = self.shared.clone();
        let mut leaving = std::pin::pin!(async {
            tokio::select! {
                () = shared.stopped() => {}
                () = revoked => {}
            }
        });
        loop {
            while self.has_room()
                && let Some(frame) = self.next_frame()?
            {
                self.receive(frame)?;
            }
            let (read, deadline) = (
                self.has_room(),
                self.parting.unwrap_or(self.watchdog.deadline()),
            );
            tokio::select! {
                moved = self.transport.progress(read) => moved?,
                Some(command) = self.commands.recv() => {
                    self.obey(command);
                    self.obey_the_rest();
                }
                () = tokio::time::sleep_until(deadline.into()) => self.expire()?,
                () = &mut leaving, if self.parting.is_none() => {
                    self.obey_the_rest();
                    let body = base::origin(&self.shared.settings).with(&DISCONNECT_CAUSE, &REBOOTING);
                    self.send_base(DISCONNECT_PEER, body);
                    self.part();
                }
            }
        }
    }

    fn has_room(&self) -> bool {
        self.requests_in_flight < MAX_REQUESTS_IN_FLIGHT
            && self.octets_in_flight + self.transport.backlog() < MAX_OCTETS_IN_FLIGHT
    }

    fn next_frame(&mut self) -> Result<Option<Bytes>, LinkError> {
        self.transport
            .next_frame(MAX_MESSAGE_LEN)
            .map_err(|malformed| {
                if malformed.readable.is_request() {
                    self.refuse(&malformed.readable, &malformed.fault);
                }
                malformed.fault.into()
            })
    }

    fn receive(&mut self, frame: Bytes) -> Result<(), LinkError> {
        self.watchdog.heard(Instant::now());
        self.link.set_healthy(self.parting.is_none());
        let len = frame.len();
        match Message::decode(frame) {
            Ok(request) if request.is_request() => {
                match base::screen(&self.shared.settings, &request) {
                    Ok(()) if request.application == BASE => self.answer_base(&request),
                    Ok(()) => self.hand_over(request, len),
                    Err(fault) => self.refuse(&request, &fault),
                }
            }
            Ok(answer) if answer.command == DISCONNECT_PEER && self.parting.is_some() => {
                return Err(LinkError::Closed);
            }
            Ok(answer) => self.deliver(answer.hop_by_hop, Ok(answer)),
            Err(malformed) if malformed.readable.is_request() => {
                self.refuse(&malformed.readable, &malformed.fault)
            }
            Err(malformed) => {
                self.deliver(malformed.readable.hop_by_hop, Err(malformed.fault.into()))
            }
        }
        Ok(())
    }

    fn refuse(&mut self, request: &Message, fault: &Fault) {
        self.transport
            .queue(&refusal(&self.shared, &self.peer, request, fault));
    }

    /// RFC 6733 6.2.1: an answer that nobody waits for is ignored.
    fn deliver(&mut self, hop_by_hop: u32, answer: Result<Message, LinkError>) {
        if let Some(sender) = self.awaited.remove(&hop_by_hop) {
            let _ = sender.send(answer);
        }
    }

    fn hand_over(&mut self, request: Message, len: usize) {
        self.requests_in_flight += 1;
        self.octets_in_flight += len;
        let _ = self.shared.events.send(Event::Request(Incoming {
            request,
            len,
            peer: self.peer.clone(),
            shared: self.shared.clone(),
            unanswered: Some(self.link.clone()),
        }));
    }

    fn answer_base(&mut self, request: &Message) {
        let settings = &self.shared.settings;
        let body = match request.command {
            CAPABILITIES_EXCHANGE => base::capabilities(settings, self.local),
            DEVICE_WATCHDOG => base::origin_and_state(settings),
            _ => base::origin(settings),
        };
        self.transport
            .queue(&request.answer(ResultCode::SUCCESS, body));
        if request.command == DISCONNECT_PEER {
            if request
                .avps
                .peek(&DISCONNECT_CAUSE)
                .is_some_and(|cause: u32| cause != REBOOTING)
            {
                self.ending = Ending::Unwanted;
            }
            self.part();
        }
    }

    fn part(&mut self) {
        self.link.set_healthy(false);
        self.parting.get_or_insert(Instant::now() + PARTING_TIME);
    }

    fn obey(&mut self, command: Command) {
        match command {
            // The caller learns of this as a closed connection.
            Command::Request(..) if self.transport.backlog() >= MAX_OCTETS_IN_FLIGHT => {}
            Command::Request(request, sender) => {
                if self.awaited.len() == self.awaited.capacity() {
                    self.awaited.retain(|_, sender| !sender.is_closed());
                }
                self.send(request);
                self.awaited.insert(self.hop_by_hop, sender);
            }
            Command::Answer(answer, request_len) => {
                self.requests_in_flight -= 1;
                self.octets_in_flight -= request_len;
                self.transport.queue(&answer);
            }
        }
    }

    fn obey_the_rest(&mut self) {
        while let Ok(command) = self.commands.try_recv() {
            self.obey(command);
        }
    }

    fn send(&mut self, mut request: Message) {
        self.hop_by_hop = self.hop_by_hop.wrapping_add(1);
        request.hop_by_hop = self.hop_by_hop;
        self.transport.queue(&request);
    }

    fn send_base(&mut self, command: u32, body: Avps) {
        self.send(Message::request(
            BASE,
            command,
            self.shared.next_serial() as u32,
            body,
        ));
    }

    fn expire(&mut self) -> Result<(), LinkError> {
        if self.parting.is_some() {
            return Err(LinkError::Closed);
        }
        match self.watchdog.expire(Instant::now()) {
            Alarm::Probe => self.send_base(
                DEVICE_WATCHDOG,
                base::origin_and_state(&self.shared.settings),
            ),
            Alarm::Suspect => self.link.set_healthy(false),
            Alarm::Close => return Err(LinkError::TimedOut),
        }
        Ok(())
    }
}
