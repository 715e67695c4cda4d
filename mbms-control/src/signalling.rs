//! What both roles do with Diameter: start a node, and tell who is asking.

use std::net::SocketAddr;

use mbms_diameter::Action;
use mbms_diameter::codec::{Avps, Fault, Group, ResultCode};
use mbms_diameter::node::{Destination, Event, Incoming, Node, Settings, Tls};
use mbms_diameter::sgmb::Raa;
use tokio::sync::mpsc::UnboundedReceiver;

use crate::StartError;
use crate::config::{Party, Section};
use crate::state::State;

pub(crate) struct Signalling {
    pub(crate) node: Node,
    pub(crate) events: UnboundedReceiver<Event>,
    /// The addresses bound: first those for TCP, then those for TLS.
    pub(crate) listening: Vec<SocketAddr>,
}

impl Signalling {
    pub(crate) fn start(
        section: &impl Section,
        tls: Option<Tls>,
        restart_counter: u32,
    ) -> Result<Self, StartError> {
        let (config, applications) = (section.diameter(), section.applications());
        let mut settings = Settings::new(&config.host, &config.realm, applications[0]);
        settings.applications = applications;
        settings.restart_counter = Some(restart_counter);
        settings.watchdog = config.watchdog;
        settings.peers = section.peers();
        settings.tls = tls;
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

/// The open connection that leads to `party`.
pub(crate) fn next_hop<'p>(node: &Node, party: Party<'p>) -> Option<&'p str> {
    let relays = party.via.iter().map(String::as_str);
    [party.host]
        .into_iter()
        .chain(relays)
        .find(|hop| node.is_open(hop))
}

/// `host` in the realm that it has last named, or else in ours.
pub(crate) fn destination(section: &impl Section, state: &State, host: &str) -> Destination {
    let realm = state.remote(host).realm;
    Destination {
        realm: realm.unwrap_or_else(|| section.diameter().realm.clone()),
        host: Some(host.into()),
    }
}

/// Makes the sender try again, here or at another address (RFC 6733 7.1.3).
pub(crate) fn not_leading() -> Fault {
    Fault::new(
        ResultCode::TOO_BUSY,
        "the store has no quorum, or another process leads",
    )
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

/// The RAA to a heartbeat, from either side of SGmb.
pub(crate) fn heartbeat_answer(restart_counter: u32) -> Avps {
    let mut raa = Raa::default();
    (raa.action, raa.restart_counter) = (Some(Action::Heartbeat), Some(restart_counter));
    raa.to_avps()
}
