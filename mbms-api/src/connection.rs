//! HTTP connections to one data plane. One is kept open, which spares a poll the TLS handshake.

use std::pin::Pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{fmt, io};

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

pub(crate) type Cause = Box<dyn std::error::Error + Send + Sync>;
type Sender = SendRequest<Full<Bytes>>;
type Opening = Pin<Box<dyn Future<Output = Result<Sender, Cause>> + Send>>;

/// A connection that can carry the API.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for S {}

pub(crate) struct Connections {
    pub(crate) place: String,
    open: Box<dyn Fn() -> Opening + Send + Sync>,
    /// With the runtime that drives it, since no other can use it.
    idle: Mutex<Option<(tokio::runtime::Id, Sender)>>,
}

impl fmt::Debug for Connections {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.place)
    }
}

impl Connections {
    pub(crate) fn new<S: Stream, F: Future<Output = io::Result<S>> + Send + 'static>(
        place: String,
        dial: impl Fn() -> F + Send + Sync + 'static,
    ) -> Self {
        let open = move || -> Opening {
            let stream = dial();
            Box::pin(async move {
                let (sender, connection) = http1::handshake(TokioIo::new(stream.await?)).await?;
                tokio::spawn(connection);
                Ok(sender)
            })
        };
        Self {
            place,
            open: Box::new(open),
            idle: Mutex::default(),
        }
    }

    pub(crate) async fn send(
        &self,
        request: Request<Full<Bytes>>,
    ) -> Result<Response<Incoming>, Cause> {
        let runtime = tokio::runtime::Handle::current().id();
        let kept = self
            .idle()
            .take_if(|(owner, sender)| *owner == runtime && sender.is_ready());
        // The data plane may have restarted meanwhile. Every request can safely be repeated.
        if let Some((_, mut sender)) = kept
            && let Ok(response) = sender.send_request(request.clone()).await
        {
            *self.idle() = Some((runtime, sender));
            return Ok(response);
        }
        let mut sender = (self.open)().await?;
        let response = sender.send_request(request).await?;
        *self.idle() = Some((runtime, sender));
        Ok(response)
    }

    fn idle(&self) -> MutexGuard<'_, Option<(tokio::runtime::Id, Sender)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
