//! Opens connections in both directions, up to the capabilities exchange (RFC 6733 5.3, 5.6).

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mbms_tls::Identity;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use super::base::{self, BASE, CAPABILITIES_EXCHANGE};
use super::connection::{Connection, Ending};
use super::transport::Transport;
use super::{LinkError, Peer, PeerRule, Shared, Tls};
use crate::codec::{Fault, Malformed, Message, ResultCode};

/// The most open connections of a node.
pub const MAX_CONNECTIONS: usize = 512;
/// The most open connections from one peer, which may be several processes (RFC 6733 2.1).
pub const MAX_CONNECTIONS_PER_PEER: usize = 64;
/// The most connections on one listener that have yet to send a CER. The oldest makes room.
pub const MAX_HANDSHAKES: usize = 128;

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const MAX_CAPABILITIES_LEN: usize = 64 * 1024;
const FIRST_RETRY: Duration = Duration::from_millis(100);
/// Tc of RFC 6733 12.
const LAST_RETRY: Duration = Duration::from_secs(30);
/// A connection that lasted this long starts the back-off afresh.
const STABLE: Duration = Duration::from_secs(1);

pub(super) async fn accept_all(shared: Arc<Shared>, listener: TcpListener, tls: bool) {
    let mut handshakes = VecDeque::<AbortHandle>::new();
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = shared.stopped() => return,
        };
        let (stream, from) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                if shared.refusals.allows() {
                    tracing::warn!(%error, "cannot accept a Diameter connection");
                }
                sleep(FIRST_RETRY).await;
                continue;
            }
        };
        handshakes.retain(|task| !task.is_finished());
        if handshakes.len() == MAX_HANDSHAKES {
            handshakes.pop_front().inspect(|oldest| oldest.abort());
        }
        let shared = shared.clone();
        let handshake = tokio::spawn(async move {
            let opened = timeout(HANDSHAKE_TIME, accept(&shared, stream, from, tls)).await;
            match opened.unwrap_or(Err(LinkError::TimedOut)) {
                Ok(connection) => drop(tokio::spawn(async move {
                    let host = &connection.peer().host;
                    let allowed =
                        |rule: &PeerRule| rule.allows(host, from.ip()) && (tls || !rule.tls);
                    connection.serve(shared.revoked(allowed)).await
                })),
                // Load balancers and start-up scripts probe the port so.
                Err(LinkError::Closed) => {}
                Err(error) if shared.refusals.allows() => {
                    tracing::warn!(%from, %error, "refused a Diameter connection");
                }
                Err(_) => {}
            }
        });
        handshakes.push_back(handshake.abort_handle());
        // Lets a CER that has already arrived be read before a flood can push it out.
        tokio::task::yield_now().await;
    }
}

fn credentials(shared: &Shared) -> io::Result<Tls> {
    let tls = shared.access.borrow().tls.clone();
    tls.ok_or_else(|| io::Error::other("TLS needs a certificate"))
}

async fn first_message(
    transport: &mut Transport,
) -> Result<Result<Message, Box<Malformed>>, LinkError> {
    loop {
        if let Some(frame) = transport.next_frame(MAX_CAPABILITIES_LEN).transpose() {
            return Ok(frame.and_then(Message::decode));
        }
        transport.progress(true).await?;
    }
}

async fn accept(
    shared: &Arc<Shared>,
    stream: TcpStream,
    from: SocketAddr,
    tls: bool,
) -> Result<Connection, LinkError> {
    stream.set_nodelay(true)?;
    let local = stream.local_addr()?.ip();
    let (mut transport, certificate) = if tls {
        let (stream, identity) = credentials(shared)?.accept(stream).await?;
        (Transport::new(stream), Some(identity))
    } else {
        (Transport::new(stream), None)
    };
    let (cer, verdict) = match first_message(&mut transport).await? {
        Ok(cer) => {
            let verdict = admit(shared, &cer, from, certificate.as_ref());
            (cer, verdict)
        }
        Err(malformed) => (malformed.readable, Err(malformed.fault)),
    };
    if !cer.is_request() || (cer.application, cer.command) != (BASE, CAPABILITIES_EXCHANGE) {
        return Err(Fault::new(ResultCode::UNKNOWN_PEER, "the first message is no CER").into());
    }
    let capabilities = base::capabilities(&shared.settings, local);
    match verdict {
        Ok(peer) => {
            transport.queue(&cer.answer(ResultCode::SUCCESS, capabilities));
            Ok(Connection::open(shared, transport, peer, local))
        }
        Err(fault) => {
            transport.queue(&cer.answer(fault.code, capabilities.then(fault.details())));
            transport.close().await;
            Err(fault.into())
        }
    }
}

fn admit(
    shared: &Shared,
    cer: &Message,
    from: SocketAddr,
    certificate: Option<&Identity>,
) -> Result<Peer, Fault> {
    base::screen(&shared.settings, cer)?;
    let peer = base::introduced(cer)?;
    let (host, ip) = (&peer.host, from.ip().to_canonical());
    let refuse = |code, reason: &str| Err(Fault::new(code, format!("{host} {reason}")));
    let access = shared.access.borrow();
    match (
        access.peers.iter().find(|rule| rule.allows(host, ip)),
        certificate,
    ) {
        (None, _) => {
            return refuse(
                ResultCode::UNKNOWN_PEER,
                &format!("at {ip} is not a configured peer"),
            );
        }
        (Some(rule), None) if rule.tls => {
            return refuse(ResultCode::NO_COMMON_SECURITY, "must use TLS");
        }
        (_, Some(certificate)) if !certificate.is(host) => {
            return refuse(ResultCode::UNKNOWN_PEER, "is not named by its certificate");
        }
        _ => base::agree(&shared.settings, cer, certificate.is_some())?,
    }
    drop(access);
    let links = shared.links();
    let own = links.get(host).map_or(0, Vec::len);
    // A peer's first connection always fits, so that others cannot crowd it out.
    if own >= MAX_CONNECTIONS_PER_PEER
        || own > 0 && links.values().map(Vec::len).sum::<usize>() >= MAX_CONNECTIONS
    {
        return refuse(ResultCode::TOO_BUSY, "has too many connections");
    }
    Ok(peer)
}

pub(super) async fn dial(
    shared: &Arc<Shared>,
    address: SocketAddr,
    host: Option<&str>,
    tls: bool,
) -> Result<Connection, LinkError> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let local = stream.local_addr()?.ip();
    let mut transport = match (tls, host) {
        (false, _) => Transport::new(stream),
        (true, Some(host)) => Transport::new(credentials(shared)?.connect(host, stream).await?),
        (true, None) => return Err(io::Error::other("TLS needs the peer's identity").into()),
    };
    let capabilities = base::capabilities(&shared.settings, local);
    transport.queue(&Message::request(
        BASE,
        CAPABILITIES_EXCHANGE,
        shared.next_serial() as u32,
        capabilities,
    ));
    let cea = first_message(&mut transport)
        .await?
        .map_err(|malformed| malformed.fault)?;
    if cea.is_request() || cea.command != CAPABILITIES_EXCHANGE {
        return Err(Fault::new(ResultCode::UNKNOWN_PEER, "the first message is no CEA").into());
    }
    Fault::of(&cea.avps).map_or(Ok(()), Err)?;
    let peer = base::introduced(&cea)?;
    if host.is_some_and(|host| !host.eq_ignore_ascii_case(&peer.host)) {
        return Err(Fault::new(
            ResultCode::UNKNOWN_PEER,
            format!("{} answered instead", peer.host),
        )
        .into());
    }
    base::agree(&shared.settings, &cea, tls)?;
    Ok(Connection::open(shared, transport, peer, local))
}

/// Connects whenever the peer has no connection, with pauses that double.
pub(super) async fn keep_connected(shared: Arc<Shared>, rule: PeerRule, address: SocketAddr) {
    let host = rule.host.to_ascii_lowercase();
    // RFC 6733 5.6.4: when both connect at once, the greater identity gives up its own attempt.
    let wins_elections = shared.settings.host.to_ascii_lowercase() > host;
    let mut pause = FIRST_RETRY;
    let revoked = || shared.revoked(|other| other.dials_like(&rule));
    loop {
        let attempt = async {
            shared.until(|links| !links.contains_key(&host)).await;
            tokio::select! {
                biased;
                dialled = timeout(HANDSHAKE_TIME, dial(&shared, address, Some(&host), rule.tls)) => {
                    Some(dialled.unwrap_or(Err(LinkError::TimedOut)))
                }
                () = shared.until(|links| links.contains_key(&host)), if wins_elections => None,
            }
        };
        let dialled = tokio::select! {
            biased;
            () = shared.stopped() => return,
            () = revoked() => return,
            dialled = attempt => dialled,
        };
        match dialled {
            None => pause = FIRST_RETRY,
            Some(Err(error)) => {
                tracing::warn!(peer = host, %address, %error, ?pause, "cannot connect")
            }
            Some(Ok(connection)) => {
                let opened = Instant::now();
                match connection.serve(revoked()).await {
                    Ending::Unwanted => pause = LAST_RETRY,
                    Ending::Other if opened.elapsed() > STABLE => pause = FIRST_RETRY,
                    Ending::Other => {}
                }
            }
        }
        tokio::select! {
            () = sleep(pause.mul_f64(0.75 + fastrand::f64() / 4.0)) => {}
            () = shared.stopped() => return,
            () = revoked() => return,
        }
        pause = (pause * 2).min(LAST_RETRY);
    }
}
