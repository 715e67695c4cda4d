//! Serves a process's reports, away from its real work.

use std::convert::Infallible;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, UnixListener, UnixSocket};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Mutex, Semaphore};
use tokio::time::timeout;

use super::catalogue::{BUILD, READY, STARTED, SUPPRESSED};
use super::config::Listen;
use super::{Config, PATIENCE, Process, Report, Source, text};

/// Clients must not use up the descriptors that bearers need.
const MOST_CONNECTIONS: usize = 64;
/// A main loop that takes longer than this to run a task is stuck.
const STUCK: Duration = Duration::from_secs(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// A process's metrics thread, which runs until the process ends. A drop removes its socket.
pub struct Endpoint {
    socket: PathBuf,
}

impl Endpoint {
    /// Call it on the runtime whose health is to be told, once the process has `state_dir` to
    /// itself.
    pub fn start(
        process: Process,
        config: &Config,
        state_dir: &Path,
        source: impl Source,
    ) -> anyhow::Result<Self> {
        let reporter = Arc::new(Reporter {
            process,
            source,
            main: Handle::current(),
            started: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            turn: Mutex::new(()),
        });
        let http = open_http(process, config)?;
        let socket = process.socket(state_dir);
        let local = open_local(&socket)
            .with_context(|| format!("cannot listen on {}", socket.display()))?;
        let serve = move || {
            Builder::new_current_thread()
                .enable_all()
                .build()?
                .block_on(async {
                    if let Some(http) = http {
                        tokio::spawn(serve_http(
                            TcpListener::from_std(http)?,
                            Arc::clone(&reporter),
                        ));
                    }
                    serve_local(UnixListener::from_std(local)?, reporter).await;
                    io::Result::Ok(())
                })
        };
        std::thread::Builder::new()
            .name("metrics".into())
            .spawn(move || {
                serve().inspect_err(|error| tracing::error!(%error, "cannot serve metrics"))
            })?;
        Ok(Self { socket })
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.socket);
    }
}

fn open_http(process: Process, config: &Config) -> anyhow::Result<Option<std::net::TcpListener>> {
    let (key, listen) = (process.name(), config.listen(process));
    let (Listen::Default(address) | Listen::At(address)) = listen else {
        return Ok(None);
    };
    match (bind(address), listen) {
        (Ok(listener), _) => {
            tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
            Ok(Some(listener))
        }
        (Err(error), Listen::Default(_)) => {
            let cause = match error.kind() {
                ErrorKind::AddrInUse => "it is taken".into(),
                _ => error.to_string(),
            };
            tracing::warn!(
                "no metrics on {address}: {cause}; set metrics.{key} to another address"
            );
            Ok(None)
        }
        (Err(error), _) => {
            Err(error).with_context(|| format!("metrics.{key}: cannot listen on {address}"))
        }
    }
}

fn bind(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let listener = std::net::TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

/// Nobody can connect before `listen`, by when the socket is closed to other users.
fn open_local(path: &Path) -> io::Result<std::os::unix::net::UnixListener> {
    _ = fs::remove_file(path);
    let socket = UnixSocket::new_stream()?;
    socket.bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    socket.listen(64)?.into_std()
}

async fn serve_local(listener: UnixListener, reporter: Arc<Reporter<impl Source>>) {
    loop {
        let Ok((mut stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_RETRY).await;
            continue;
        };
        let reporter = Arc::clone(&reporter);
        tokio::spawn(timeout(PATIENCE, async move {
            let report = serde_json::to_vec(&reporter.report().await)?;
            stream.write_all(&report).await
        }));
    }
}

async fn serve_http(listener: TcpListener, reporter: Arc<Reporter<impl Source>>) {
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_RETRY).await;
            continue;
        };
        let reporter = Arc::clone(&reporter);
        let service = service_fn(move |request: hyper::Request<_>| {
            let (reporter, (head, _)) = (Arc::clone(&reporter), request.into_parts());
            async move { Ok::<_, Infallible>(reporter.answer(&head.method, head.uri.path()).await) }
        });
        let mut settings = http1::Builder::new();
        settings.keep_alive(false).half_close(true);
        let connection = settings.serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            _ = timeout(PATIENCE, connection).await;
            drop(place);
        });
    }
}

struct Reporter<S> {
    process: Process,
    source: S,
    main: Handle,
    started: Duration,
    /// One report is made at a time, which bounds the load that clients can cause.
    turn: Mutex<()>,
}

impl<S: Source> Reporter<S> {
    async fn health(&self) -> Result<(), String> {
        match timeout(STUCK, self.main.spawn(async {})).await {
            Ok(Ok(())) => Ok(()),
            _ => Err("its main loop does not run".into()),
        }
    }

    async fn readiness(&self) -> Result<(), String> {
        self.health().await?;
        self.source.readiness().await
    }

    async fn report(&self) -> Report {
        let _turn = self.turn.lock().await;
        let (name, not_ready) = (self.process.name(), self.readiness().await.err());
        let mut samples = vec![
            BUILD.of(&[name, env!("CARGO_PKG_VERSION")], 1.0),
            STARTED.of(&[name], self.started.as_secs() as f64),
            READY.of(&[name], not_ready.is_none().into()),
            SUPPRESSED.of(&[name], crate::logging::suppressed() as f64),
        ];
        samples.extend(self.source.samples().await);
        Report {
            process: self.process,
            not_ready,
            samples,
        }
    }

    async fn answer(&self, method: &Method, path: &str) -> Response<String> {
        let verdict = |result: Result<(), String>| match result {
            Ok(()) => (StatusCode::OK, "ok\n".into()),
            Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n"),
        };
        let (status, body) = match path {
            _ if ![Method::GET, Method::HEAD].contains(method) => {
                (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".into())
            }
            "/metrics" => (StatusCode::OK, text::render(&[self.report().await])),
            "/healthz" => verdict(self.health().await),
            "/readyz" => verdict(self.readiness().await),
            _ => (
                StatusCode::NOT_FOUND,
                "try /metrics, /healthz or /readyz\n".into(),
            ),
        };
        let mut response = Response::new(body);
        *response.status_mut() = status;
        let content_type = HeaderValue::from_static(text::CONTENT_TYPE);
        response.headers_mut().insert(CONTENT_TYPE, content_type);
        response
    }
}
