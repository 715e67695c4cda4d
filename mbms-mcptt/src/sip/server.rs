//! What becomes of a message that has arrived: the server transaction (RFC 3261 17.2.2).

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use ezk_sip_types::msg::MessageLine;
use ezk_sip_types::{Method, Name};
use tokio::sync::mpsc;

use super::message::Head;
use super::{Shared, TRANSACTION_TIME, lock};
use crate::{Body, Id};

/// The most requests that are remembered for their retransmissions.
const REMEMBERED: usize = 65_536;

/// Where a message came from.
#[derive(Debug, Clone)]
pub(super) struct Origin {
    pub(super) source: SocketAddr,
    /// What writes to its connection, if it came on one.
    pub(super) outbox: Option<mpsc::Sender<Vec<u8>>>,
}

type Key = [u8; 16];

/// Recent requests, each with its status once it has one.
#[derive(Debug, Default)]
pub(super) struct Transactions {
    statuses: HashMap<Key, Option<u16>>,
    by_age: VecDeque<(Instant, Key)>,
}

impl Transactions {
    /// What is known of the request, or `None` if it is new and now remembered.
    fn begin(&mut self, key: Key, now: Instant) -> Option<Option<u16>> {
        while let Some(&(time, oldest)) = self.by_age.front()
            && (now > time + TRANSACTION_TIME || self.by_age.len() >= REMEMBERED)
        {
            self.statuses.remove(&oldest);
            self.by_age.pop_front();
        }
        let known = self.statuses.get(&key).copied();
        if known.is_none() {
            self.statuses.insert(key, None);
            self.by_age.push_back((now, key));
        }
        known
    }
}

/// A MESSAGE request from a peer, which waits for [`Self::respond`].
#[derive(Debug)]
pub struct Incoming {
    /// The address of record in P-Asserted-Identity, or else in From.
    pub sender: Option<Id>,
    /// Its body.
    pub body: Body,
    head: Head,
    key: Key,
    origin: Origin,
    shared: Arc<Shared>,
}

impl Incoming {
    /// Answers it. A `problem` that is not empty is sent as a warning.
    pub fn respond(self, status: u16, problem: &str) {
        if let Some(known) = lock(&self.shared.answered).statuses.get_mut(&self.key) {
            *known = Some(status);
        }
        (self.shared).respond(&self.head, &self.origin, status, problem);
    }
}

impl Shared {
    pub(super) fn is_peer(&self, address: IpAddr) -> bool {
        let (address, settings) = (address.to_canonical(), &self.settings);
        address == settings.proxy.ip() || settings.peers.iter().any(|net| net.contains(&address))
    }

    /// A response that finds no room is lost, like one in the network.
    pub(super) fn respond(&self, head: &Head, origin: &Origin, status: u16, problem: &str) {
        let response = head.response(origin.source, status, problem);
        match &origin.outbox {
            Some(outbox) => drop(outbox.try_send(response)),
            None => drop((self.udp).try_send_to(&response, head.reply_address(origin.source))),
        }
    }

    /// `content` is `None` if the body does not have the length that the head states.
    pub(super) fn take(self: &Arc<Self>, head: Head, content: Option<&[u8]>, origin: &Origin) {
        let is_peer = self.is_peer(origin.source.ip());
        let method = match &head.line {
            MessageLine::Request(line) => &line.method,
            MessageLine::Response(line) => {
                if let Some(status) = lock(&self.waiting).get(head.branch()).filter(|_| is_peer) {
                    status.send_modify(|status| *status = line.code.into_u16().max(*status));
                }
                return;
            }
        };
        let refuse = |status, problem| self.respond(&head, origin, status, problem);
        let (transaction, content) = match (head.transaction(), content) {
            _ if *method == Method::ACK => return,
            _ if !is_peer => {
                tracing::debug!(source = %origin.source, "refused SIP from a stranger");
                return refuse(403, "");
            }
            (None, _) => return refuse(400, "a mandatory header is missing"),
            (_, None) => return refuse(400, "Content-Length is wrong"),
            _ if *method == Method::OPTIONS => return refuse(200, ""),
            _ if *method != Method::MESSAGE => return refuse(405, ""),
            _ if head.header(&Name::REQUIRE).is_some() => return refuse(420, ""),
            (Some(transaction), Some(content)) => (transaction, content),
        };
        let digest = ring::digest::digest(&ring::digest::SHA256, transaction.as_bytes());
        let key = std::array::from_fn(|at| digest.as_ref()[at]);
        match lock(&self.answered).begin(key, Instant::now()) {
            Some(Some(status)) => return refuse(status, ""),
            Some(None) => return,
            None => {}
        }
        let content_type = head.header(&Name::CONTENT_TYPE).unwrap_or_default();
        let incoming = Incoming {
            sender: head.sender(),
            body: Body {
                content_type: content_type.into(),
                content: content.into(),
            },
            head,
            key,
            origin: origin.clone(),
            shared: self.clone(),
        };
        if let Err(refused) = self.requests.try_send(incoming) {
            refused.into_inner().respond(503, "too many requests wait");
        }
    }
}
