//! The API's two ways in: a Unix socket, and TCP with TLS and a token.

use std::collections::VecDeque;
use std::fs::{self, Permissions};
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::header::{AUTHORIZATION, CONNECTION, WWW_AUTHENTICATE};
use axum::middleware::{self, Next};
use axum::response::IntoResponse;
use axum::serve::Listener;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use subtle::ConstantTimeEq;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixSocket};
use tokio::task::{AbortHandle, JoinSet};

use crate::config::Api;
use crate::refusal::Code;

const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// A connection is closed when no request comes for this long.
const IDLE_TIME: Duration = Duration::from_secs(120);
/// Connections that have not shown the token. The oldest makes room for a further one.
const MAX_STRANGERS: usize = 128;

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIME);
    let service = TowerToHyperService::new(router);
    let _broken = http.serve_connection(TokioIo::new(stream), service).await;
}

/// Whoever can connect can redirect voice, so only our own user and group may.
pub(crate) fn serve_unix(
    path: &Path,
    router: Router,
) -> io::Result<impl Future<Output = ()> + use<>> {
    // We hold the state's lock, so a socket that is there is a dead process's.
    let _ = fs::remove_file(path);
    let socket = UnixSocket::new_stream()?;
    socket.bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    let mut listener = socket.listen(1024)?;
    Ok(async move {
        let mut connections = JoinSet::new();
        loop {
            let (stream, _) = Listener::accept(&mut listener).await;
            while connections.try_join_next().is_some() {}
            connections.spawn(converse(stream, router.clone()));
        }
    })
}

/// The token and the certificate are read for each connection, so they change with their files.
pub(crate) async fn serve_tcp(
    settings: Api,
    router: Router,
) -> io::Result<(SocketAddr, impl Future<Output = ()>)> {
    let mut credentials = settings.load().map_err(io::Error::other)?;
    let mut listener = TcpListener::bind(settings.listen).await?;
    Ok((listener.local_addr()?, async move {
        let mut connections = JoinSet::new();
        let mut strangers = VecDeque::<(AbortHandle, Arc<AtomicBool>)>::new();
        loop {
            let (stream, _) = Listener::accept(&mut listener).await;
            while connections.try_join_next().is_some() {}
            strangers.retain(|(task, known)| !task.is_finished() && !known.load(Ordering::Relaxed));
            if strangers.len() == MAX_STRANGERS {
                strangers.pop_front().inspect(|(oldest, _)| oldest.abort());
            }
            match settings.load() {
                Ok(fresh) => credentials = fresh,
                Err(error) => tracing::warn!(%error, "keeping the old token and certificate"),
            }
            let ((tls, token), known) = (credentials.clone(), Arc::<AtomicBool>::default());
            let router = guard(router.clone(), token, known.clone());
            let task = connections.spawn(async move {
                let _ = stream.set_nodelay(true);
                let handshake = tokio::time::timeout(HANDSHAKE_TIME, tls.accept(stream));
                if let Ok(Ok(stream)) = handshake.await {
                    converse(stream, router).await;
                }
            });
            strangers.push_back((task, known));
        }
    }))
}

/// Lets only requests with the token through, and sets `known` at the first.
fn guard(router: Router, token: String, known: Arc<AtomicBool>) -> Router {
    router.layer(middleware::from_fn(move |request: Request, next: Next| {
        let header = request.headers().get(AUTHORIZATION);
        let words = header.and_then(|header| header.to_str().ok()?.split_once(' '));
        let is_right = words.is_some_and(|(scheme, shown)| {
            let is_equal: bool = shown.trim().as_bytes().ct_eq(token.as_bytes()).into();
            scheme.eq_ignore_ascii_case("bearer") && is_equal
        });
        known.fetch_or(is_right, Ordering::Relaxed);
        async move {
            if is_right {
                return next.run(request).await;
            }
            let headers = [(WWW_AUTHENTICATE, "Bearer"), (CONNECTION, "close")];
            let refusal = Code::Unauthorized.because("the token is missing or wrong");
            (headers, refusal).into_response()
        }
    }))
}
