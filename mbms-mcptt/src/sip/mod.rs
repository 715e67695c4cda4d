//! A SIP user agent for MESSAGE requests (RFC 3261, RFC 3428), on UDP and TCP.
//!
//! `ezk-sip-types` reads the messages. A MESSAGE needs only the two non-INVITE transactions, which
//! are here, so that no peer is served before it is checked and no body reaches a log.

mod address;
mod message;
mod server;
mod transport;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use crate::Body;
pub use address::Address;
pub use server::Incoming;
use transport::Connection;

/// RFC 3261 17.1.2.2: the first and the longest wait before a retransmission, and Timer F.
const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
const TRANSACTION_TIME: Duration = Duration::from_secs(32);
/// Requests that wait for the application. Further ones are answered with 503.
const BACKLOG: usize = 4096;

/// How requests reach the proxy.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    /// With retransmission.
    #[default]
    Udp,
    /// On one connection, which is opened when needed.
    Tcp,
}

/// Whether the agent may assert its identity, or only ask for one (RFC 3325).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    /// The participating function.
    Network,
    /// A client.
    Client,
}

/// Who an agent is, and whom it talks to.
#[derive(Debug, Clone)]
pub struct Settings {
    /// Which end it is.
    pub side: Side,
    /// Its own identity.
    pub identity: Address,
    /// Where it takes requests, on both transports. Port 0 means any.
    pub listen: SocketAddr,
    /// Where all of its requests go.
    pub proxy: SocketAddr,
    /// How they go there.
    pub transport: Transport,
    /// Who may send requests, besides the proxy.
    pub peers: Vec<IpNet>,
}

/// Why a request got no final response.
#[derive(Debug, thiserror::Error)]
pub enum SendError {
    /// Timer F expired.
    #[error("no response within 32 s")]
    TimedOut,
    /// The request could not be sent.
    #[error("cannot reach the proxy: {0}")]
    Transport(#[from] io::Error),
}

/// The agent. Dropping it closes its sockets.
#[derive(Debug)]
pub struct Agent {
    shared: Arc<Shared>,
    to_proxy: tokio::sync::Mutex<Option<Connection>>,
    _tasks: JoinSet<()>,
}

#[derive(Debug)]
struct Shared {
    settings: Settings,
    udp: UdpSocket,
    /// The latest status of each request that we wait on, by its branch.
    waiting: Mutex<HashMap<String, watch::Sender<u16>>>,
    answered: Mutex<server::Transactions>,
    requests: mpsc::Sender<Incoming>,
}

fn lock<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(|poison| poison.into_inner())
}

impl Agent {
    /// Opens the sockets. The MESSAGE requests of peers come out of the receiver.
    pub async fn bind(mut settings: Settings) -> io::Result<(Self, mpsc::Receiver<Incoming>)> {
        let (udp, tcp) = transport::bind(settings.listen).await?;
        settings.listen = udp.local_addr()?;
        let (requests, incoming) = mpsc::channel(BACKLOG);
        let shared = Arc::new(Shared {
            settings,
            udp,
            waiting: Mutex::default(),
            answered: Mutex::default(),
            requests,
        });
        let mut tasks = JoinSet::new();
        tasks.spawn(transport::serve_datagrams(shared.clone()));
        tasks.spawn(transport::serve_connections(shared.clone(), tcp));
        let agent = Self {
            shared,
            to_proxy: None.into(),
            _tasks: tasks,
        };
        Ok((agent, incoming))
    }

    /// Where it listens.
    pub fn local_address(&self) -> SocketAddr {
        self.shared.settings.listen
    }

    /// Sends a MESSAGE through the proxy, and gives the final status.
    pub async fn send(&self, to: &Address, body: &Body) -> Result<u16, SendError> {
        let settings = &self.shared.settings;
        let branch = format!("z9hG4bK{}", message::token());
        let request = message::Request {
            side: settings.side,
            from: &settings.identity,
            to,
            transport: settings.transport,
            local: settings.listen,
            branch: &branch,
        };
        let (sender, status) = watch::channel(0);
        lock(&self.shared.waiting).insert(branch.clone(), sender);
        let _waiting = Waiting(&self.shared, &branch);
        let exchange = async {
            match settings.transport {
                Transport::Udp => self.over_udp(&request.with(body), status).await,
                Transport::Tcp => self.over_tcp(request.with(body), status).await,
            }
        };
        let outcome = tokio::time::timeout(TRANSACTION_TIME, exchange).await;
        Ok(outcome.map_err(|_| SendError::TimedOut)??)
    }

    async fn over_udp(&self, request: &[u8], mut status: watch::Receiver<u16>) -> io::Result<u16> {
        let mut wait = T1;
        loop {
            let Shared { udp, settings, .. } = &*self.shared;
            udp.send_to(request, settings.proxy).await?;
            if let Ok(status) = tokio::time::timeout(wait, last(&mut status)).await {
                return status;
            }
            let is_proceeding = *status.borrow() != 0;
            wait = if is_proceeding { T2 } else { T2.min(2 * wait) };
        }
    }

    async fn over_tcp(
        &self,
        request: Vec<u8>,
        mut status: watch::Receiver<u16>,
    ) -> io::Result<u16> {
        let mut slot = self.to_proxy.lock().await;
        let connection = match slot.take().filter(Connection::takes_requests) {
            Some(open) => open,
            None => Connection::dial(self.shared.clone()).await?,
        };
        let outbox = slot.insert(connection).outbox();
        drop(slot);
        let closed = || io::Error::other("the connection has closed");
        outbox.send(request).await.map_err(|_| closed())?;
        tokio::select! {
            biased;
            status = last(&mut status) => status,
            () = outbox.closed() => Err(closed()),
        }
    }
}

/// The final status.
async fn last(status: &mut watch::Receiver<u16>) -> io::Result<u16> {
    let status = status.wait_for(|status| *status >= 200).await;
    status.map(|status| *status).map_err(io::Error::other)
}

/// Forgets a request, however its future ends.
struct Waiting<'a>(&'a Shared, &'a str);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        lock(&self.0.waiting).remove(self.1);
    }
}
