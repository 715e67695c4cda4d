//! The API's TCP port, which only the named control processes get through.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow};
use mbms_tls::{Accepted, Tls, TlsFiles};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};

use crate::config::ApiConfig;

const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// The oldest makes room for a further one.
const MAX_HANDSHAKES: usize = 64;
/// After this silence the kernel probes a connection, whose client's host may have died.
const IDLE_TIME: Duration = Duration::from_secs(60);

pub(crate) struct RemoteListener {
    listener: TcpListener,
    config: ApiConfig,
    tls: Tls,
    /// When the files of `tls` were written.
    written: [Option<SystemTime>; 3],
    handshakes: JoinSet<(io::Result<Accepted>, SocketAddr)>,
    by_age: VecDeque<AbortHandle>,
}

fn written(files: &TlsFiles) -> [Option<SystemTime>; 3] {
    [&files.certificate, &files.key, &files.ca].map(|file| file.metadata().ok()?.modified().ok())
}

fn load(files: &TlsFiles) -> anyhow::Result<Tls> {
    let blame = |(key, error)| anyhow!("dataplane.api.tls.{key} cannot be used: {error}");
    files.load().map_err(blame)
}

impl RemoteListener {
    pub(crate) async fn bind(config: &ApiConfig) -> anyhow::Result<Self> {
        Ok(Self {
            written: written(&config.tls),
            tls: load(&config.tls)?,
            listener: (TcpListener::bind(config.listen).await)
                .with_context(|| format!("cannot listen on {}", config.listen))?,
            config: config.clone(),
            handshakes: JoinSet::new(),
            by_age: VecDeque::new(),
        })
    }

    /// A certificate is renewed by replacing its files, which costs no media.
    fn follow_files(&mut self) {
        let now = written(&self.config.tls);
        if std::mem::replace(&mut self.written, now) != now {
            match load(&self.config.tls) {
                Ok(tls) => self.tls = tls,
                Err(error) => tracing::warn!(%error, "keeping the old certificate"),
            }
        }
    }

    fn greet(&mut self, stream: TcpStream, from: SocketAddr) {
        self.follow_files();
        self.by_age.retain(|task| !task.is_finished());
        if self.by_age.len() == MAX_HANDSHAKES {
            self.by_age.pop_front().inspect(|oldest| oldest.abort());
        }
        let (tls, clients) = (self.tls.clone(), self.config.clients.clone());
        let handshake = async move {
            stream.set_nodelay(true)?;
            SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(IDLE_TIME))?;
            let (stream, identity) =
                tokio::time::timeout(HANDSHAKE_TIME, tls.accept(stream)).await??;
            let known = clients.iter().any(|name| identity.is(name));
            let stranger =
                || io::Error::other("its certificate has no name of dataplane.api.clients");
            known.then_some(stream).ok_or_else(stranger)
        };
        let task = self
            .handshakes
            .spawn(async move { (handshake.await, from) });
        self.by_age.push_back(task);
    }
}

impl axum::serve::Listener for RemoteListener {
    type Io = Accepted;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Accepted, SocketAddr) {
        loop {
            tokio::select! {
                biased;
                Some(joined) = self.handshakes.join_next() => match joined {
                    Ok((Ok(stream), from)) => return (stream, from),
                    Ok((Err(error), from)) => tracing::warn!(%from, %error, "refused a client of the API"),
                    Err(_aborted) => {}
                },
                (stream, from) = axum::serve::Listener::accept(&mut self.listener) => self.greet(stream, from),
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}
