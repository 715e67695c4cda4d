//! What both roles do with Diameter: start a node, and tell who is asking.

use std::net::SocketAddr;

use mbms_diameter::codec::{Fault, ResultCode};
use mbms_diameter::node::{Application, Event, Incoming, Node, Settings};
use tokio::sync::mpsc::UnboundedReceiver;

use crate::StartError;
use crate::config::{Diameter, Party};

pub(crate) struct Signalling {
    pub(crate) node: Node,
    pub(crate) events: UnboundedReceiver<Event>,
    /// The addresses bound: first those for TCP, then those for TLS.
    pub(crate) listening: Vec<SocketAddr>,
}

impl Signalling {
    pub(crate) fn start<'a>(
        section: &str,
        config: &'a Diameter,
        applications: Vec<Application>,
        parties: impl Iterator<Item = Party<'a>>,
        restart_counter: u32,
    ) -> Result<Self, StartError> {
        let mut settings = Settings::new(&config.host, &config.realm, applications[0]);
        settings.applications = applications;
        settings.restart_counter = Some(restart_counter);
        settings.watchdog = config.watchdog;
        settings.peers = config
            .relays()
            .chain(parties)
            .map(|party| party.rule())
            .collect();
        settings.tls = config.load_tls(section)?;
        let (node, events) = Node::start(settings);
        let listen = |address: &SocketAddr, tls| {
            node.listen(*address, tls)
                .map_err(|error| StartError::Listen(*address, error))
        };
        let plain = config.listen.iter().map(|address| listen(address, false));
        let secure = config
            .listen_tls
            .iter()
            .map(|address| listen(address, true));
        let listening = plain.chain(secure).collect::<Result<_, _>>()?;
        Ok(Self {
            node,
            events,
            listening,
        })
    }
}

/// Which of `parties` a request is from: its first Route-Record, or else its Origin-Host
/// (TS 29.468 5.2.1).
///
/// Anyone can write those AVPs. So they are believed only if the party itself delivered the
/// request, or if every later hop is one of that party's relays.
pub(crate) fn sender<'a>(
    mut parties: impl Iterator<Item = Party<'a>>,
    incoming: &Incoming,
) -> Result<Party<'a>, Fault> {
    let (request, peer) = (incoming.request(), &incoming.peer().host);
    let route = request.route();
    let claimed = route
        .first()
        .cloned()
        .or(request.origin_host())
        .unwrap_or_default();
    let mut hops = route.iter().skip(1).chain([peer]);
    parties
        .find(|party| party.host.eq_ignore_ascii_case(&claimed))
        .filter(|party| party.host == peer || hops.all(|hop| party.is_reached_via(hop)))
        .ok_or_else(|| {
            let claimed: String = claimed.chars().take(255).collect();
            Fault::new(
                ResultCode::AUTHORIZATION_REJECTED,
                format!("{claimed} is not allowed by way of {peer}"),
            )
        })
}
