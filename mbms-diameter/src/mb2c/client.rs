//! An application server's end of one MB2-C connection.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;

use super::{
    APPLICATION_SERVER, BearerRequest, BearerResponse, BearerResult, GCS_ACTION, Gaa, Gar, Gna, Gnr,
};
use crate::codec::{Fault, Group};
use crate::node::{Destination, Event, LinkError, Node, Peer, Settings, Tls};
use crate::{Features, FlowId, Tmgi};

/// Notifications kept for a caller that does not read them. Further ones go unanswered.
const NOTIFICATION_BACKLOG: usize = 1024;

/// Who the application server is, and where it connects.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ClientOptions {
    /// The BM-SC, or a relay.
    pub address: SocketAddr,
    /// Our Origin-Host.
    pub host: String,
    /// Our Origin-Realm.
    pub realm: String,
    /// The identity that the node at `address` must have. TLS needs it.
    pub peer_host: Option<String>,
    /// Destination-Host, for a relay.
    pub destination_host: Option<String>,
    /// Destination-Realm; by default the realm of the node at `address`.
    pub destination_realm: Option<String>,
    /// Connect with TLS.
    pub tls: Option<Tls>,
    /// Announces the heartbeat feature. A greater value than before frees all of our TMGIs.
    pub restart_counter: Option<u32>,
    /// How long to wait for the connection, and for each answer.
    pub timeout: Duration,
}

impl ClientOptions {
    /// Plain TCP straight to the BM-SC.
    pub fn new(address: SocketAddr, host: &str, realm: &str) -> Self {
        Self {
            address,
            host: host.into(),
            realm: realm.into(),
            peer_host: None,
            destination_host: None,
            destination_realm: None,
            tls: None,
            restart_counter: None,
            timeout: Duration::from_secs(15),
        }
    }
}

/// A procedure failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// No answer came.
    #[error(transparent)]
    Link(#[from] LinkError),
    /// The answer was an error, or could not be read.
    #[error("the request failed: {0}")]
    Fault(Fault),
    /// The BM-SC refused the bearer request.
    #[error("the BM-SC refused the bearer request: {}{}", .0.outcome(), reason(.0))]
    Bearer(Box<BearerResponse>),
    /// The answer lacks something that the procedure needs.
    #[error("the answer lacks {0}")]
    Incomplete(&'static str),
}

fn reason(response: &BearerResponse) -> String {
    let words = response.reason.as_ref();
    words
        .map(|words| format!(" ({})", words.escape_debug()))
        .unwrap_or_default()
}

/// A bearer that was activated.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct ActiveBearer {
    /// Its TMGI.
    pub tmgi: Tmgi,
    /// Its flow identifier.
    pub flow_id: FlowId,
    /// Where to send its packets.
    pub mb2u: SocketAddr,
    /// The whole response, with the outcome of ROHC for each flow.
    pub response: BearerResponse,
}

/// Acts as an application server. Calls may overlap. Watchdogs and heartbeats are answered in
/// the background.
#[derive(Debug)]
pub struct Client {
    node: Node,
    peer: Arc<Peer>,
    destination: Destination,
    options: ClientOptions,
    notifications: mpsc::Receiver<Gnr>,
}

impl Client {
    /// Connects, and exchanges capabilities.
    pub async fn connect(options: ClientOptions) -> Result<Self, ClientError> {
        let mut settings = Settings::new(&options.host, &options.realm, APPLICATION_SERVER);
        settings.tls.clone_from(&options.tls);
        let (node, events) = Node::start(settings);
        let dial = node.connect(options.address, options.peer_host.as_deref());
        let peer = tokio::time::timeout(options.timeout, dial)
            .await
            .map_err(|_| LinkError::TimedOut)??;
        let (sender, notifications) = mpsc::channel(NOTIFICATION_BACKLOG);
        tokio::spawn(answer_notifications(
            events,
            sender,
            options.restart_counter,
        ));
        let realm = options.destination_realm.as_ref().unwrap_or(&peer.realm);
        let destination = Destination {
            realm: realm.clone(),
            host: options.destination_host.clone(),
        };
        Ok(Self {
            node,
            peer,
            destination,
            options,
            notifications,
        })
    }

    /// Sends a GAR with our features and Restart-Counter. The outcome of each item is in the GAA.
    pub async fn request(&self, mut gar: Gar) -> Result<Gaa, ClientError> {
        let heartbeat = self.options.restart_counter.map(|_| Features::HEARTBEAT);
        gar.features =
            (Features::CELL_LIST | Features::ROHC | heartbeat.unwrap_or_default()).announce();
        gar.restart_counter = self.options.restart_counter;
        let request = self.node.new_request(
            &APPLICATION_SERVER,
            GCS_ACTION,
            None,
            &self.destination,
            &gar,
        );
        let answer = self
            .node
            .send(&self.peer.host, request, self.options.timeout)
            .await?;
        answer.body().map_err(ClientError::Fault)
    }

    /// Sends one bearer request, and fails unless it succeeds.
    pub async fn bearer(&self, request: BearerRequest) -> Result<BearerResponse, ClientError> {
        let mut gaa = self
            .request(Gar {
                bearers: vec![request],
                ..Gar::default()
            })
            .await?;
        let response = gaa
            .bearers
            .pop()
            .ok_or(ClientError::Incomplete("MBMS-Bearer-Response"))?;
        if response.outcome().contains(BearerResult::SUCCESS) {
            Ok(response)
        } else {
            Err(ClientError::Bearer(Box::new(response)))
        }
    }

    /// Sends a START. ROHC can fail while the bearer succeeds: see `response.protocols`.
    pub async fn activate(&self, request: BearerRequest) -> Result<ActiveBearer, ClientError> {
        let response = self.bearer(request).await?;
        let address = response
            .addresses
            .first()
            .ok_or(ClientError::Incomplete("BMSC-Address"))?;
        let port = response.port.and_then(|port| port.try_into().ok());
        Ok(ActiveBearer {
            tmgi: response.tmgi.ok_or(ClientError::Incomplete("TMGI"))?,
            flow_id: response
                .flow_id
                .ok_or(ClientError::Incomplete("MBMS-Flow-Identifier"))?,
            mb2u: SocketAddr::new(*address, port.ok_or(ClientError::Incomplete("BMSC-Port"))?),
            response,
        })
    }

    /// Sends a STOP. The TMGI stays allocated.
    pub async fn deactivate(&self, tmgi: Tmgi, flow_id: FlowId) -> Result<(), ClientError> {
        self.bearer(BearerRequest::stop(tmgi, flow_id))
            .await
            .map(drop)
    }

    /// The next GNR that is no heartbeat, or `None` once the connection has closed.
    pub async fn notification(&mut self) -> Option<Gnr> {
        self.notifications.recv().await
    }

    /// Disconnects in good order, and gives the notifications not yet read. Bearers go on.
    pub async fn close(mut self) -> Vec<Gnr> {
        self.node.shut_down().await;
        std::iter::from_fn(|| self.notifications.try_recv().ok()).collect()
    }
}

async fn answer_notifications(
    mut events: mpsc::UnboundedReceiver<Event>,
    notifications: mpsc::Sender<Gnr>,
    restart_counter: Option<u32>,
) {
    while let Some(event) = events.recv().await {
        match event {
            Event::Opened(_) => {}
            Event::Closed(_) => return,
            Event::Request(incoming) => match incoming.request().body::<Gnr>() {
                Ok(gnr) => {
                    let heartbeat = gnr.expired.is_none() && gnr.bearers.is_empty();
                    if heartbeat || notifications.try_send(gnr).is_ok() {
                        incoming.answer(Ok(Gna { restart_counter }.to_avps()));
                    }
                }
                Err(fault) => incoming.refuse(&fault),
            },
        }
    }
}
