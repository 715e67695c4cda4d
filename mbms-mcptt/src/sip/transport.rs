//! SIP over UDP and TCP (RFC 3261 18).

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::ReadHalf;
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::message::{Head, MAX_LEN, head_len};
use super::server::Origin;
use super::{BACKLOG, Shared, TRANSACTION_TIME};

const MAX_CONNECTIONS: usize = 256;
/// A connection on which nothing arrives for this long is closed.
const IDLE: Duration = Duration::from_secs(600);
/// The longest body that is read past, so that its connection survives the refusal.
const MAX_SKIPPED: usize = 16 << 20;

/// Both transports on one port.
pub(super) async fn bind(address: SocketAddr) -> io::Result<(UdpSocket, TcpListener)> {
    let mut attempts = if address.port() == 0 { 0..16 } else { 0..0 };
    loop {
        let udp = UdpSocket::bind(address).await?;
        match TcpListener::bind(udp.local_addr()?).await {
            Err(_) if attempts.next().is_some() => {}
            tcp => return Ok((udp, tcp?)),
        }
    }
}

pub(super) async fn serve_datagrams(shared: Arc<Shared>) {
    let mut buffer = vec![0; u16::MAX.into()];
    // Responses are sent without waiting, which fails until the socket has been seen writable.
    let _ = shared.udp.writable().await;
    loop {
        let Ok((len, source)) = shared.udp.recv_from(&mut buffer).await else {
            continue;
        };
        let datagram = buffer[..len].trim_ascii_start();
        if let Some(head) = Head::parse(datagram) {
            let rest = &datagram[head.len..];
            let content = (head.content_length()).map_or(Some(rest), |len| rest.get(..len?));
            let outbox = None;
            shared.take(head, content, &Origin { source, outbox });
        }
    }
}

pub(super) async fn serve_connections(shared: Arc<Shared>, listener: TcpListener) {
    let mut connections: Vec<Connection> = Vec::new();
    loop {
        match listener.accept().await {
            Ok((stream, source)) => {
                connections.retain(Connection::is_open);
                if shared.is_peer(source.ip()) && connections.len() < MAX_CONNECTIONS {
                    connections.push(Connection::serve(shared.clone(), stream, source));
                }
            }
            // Out of files, most likely, which does not pass at once.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

/// A connection in either direction. Dropping it closes it.
#[derive(Debug)]
pub(super) struct Connection {
    outbox: mpsc::Sender<Vec<u8>>,
    is_read_out: Arc<AtomicBool>,
    _task: JoinSet<()>,
}

impl Connection {
    pub(super) async fn dial(shared: Arc<Shared>) -> io::Result<Self> {
        let (proxy, local) = (shared.settings.proxy, shared.settings.listen.ip());
        let socket = match proxy {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        socket.bind((local, 0).into())?;
        let stream = socket.connect(proxy).await?;
        Ok(Self::serve(shared, stream, proxy))
    }

    fn serve(shared: Arc<Shared>, mut stream: TcpStream, source: SocketAddr) -> Self {
        let (outbox, mut queue) = mpsc::channel::<Vec<u8>>(BACKLOG);
        let origin = Origin {
            source,
            outbox: Some(outbox.clone()),
        };
        let mut task = JoinSet::new();
        let is_read_out = Arc::<AtomicBool>::default();
        let flag = is_read_out.clone();
        task.spawn(async move {
            let _ = stream.set_nodelay(true);
            let (reader, mut writer) = stream.split();
            let reading = async {
                let _ = read(&shared, reader, &origin).await;
                flag.store(true, Ordering::Relaxed);
                // The peer may have shut only its own direction, and still wait for responses.
                tokio::time::sleep(Duration::from_millis(500)).await;
            };
            let writing = async {
                while let Some(message) = queue.recv().await
                    && let Ok(Ok(())) = timeout(TRANSACTION_TIME, writer.write_all(&message)).await
                {
                }
            };
            tokio::select! {
                () = reading => {}
                () = writing => {}
            }
        });
        Self {
            outbox,
            is_read_out,
            _task: task,
        }
    }

    pub(super) fn is_open(&self) -> bool {
        !self.outbox.is_closed()
    }

    /// Whether a response can still come on it.
    pub(super) fn takes_requests(&self) -> bool {
        self.is_open() && !self.is_read_out.load(Ordering::Relaxed)
    }

    pub(super) fn outbox(&self) -> mpsc::Sender<Vec<u8>> {
        self.outbox.clone()
    }
}

/// Takes messages until the stream ends or cannot be framed.
async fn read(shared: &Arc<Shared>, mut stream: ReadHalf<'_>, origin: &Origin) -> Option<()> {
    let mut buffer = Vec::new();
    let mut fill = async |buffer: &mut Vec<u8>| {
        buffer.reserve(4096);
        let read = timeout(IDLE, stream.read_buf(buffer)).await;
        matches!(read, Ok(Ok(1..))).then_some(())
    };
    loop {
        // RFC 5626 3.5.1: a keep-alive is two line ends, and its answer one.
        if buffer == b"\r\n\r\n" {
            let _ = origin.outbox.as_ref()?.try_send(b"\r\n".into());
        }
        buffer.drain(..buffer.len() - buffer.trim_ascii_start().len());
        if head_len(&buffer).is_none() {
            (buffer.len() <= MAX_LEN).then_some(())?;
            fill(&mut buffer).await?;
            continue;
        }
        let head = Head::parse(&buffer)?;
        let Some(mut len) = head.content_length().unwrap_or(Some(0)) else {
            shared.take(head, None, origin);
            return None;
        };
        buffer.drain(..head.len);
        if len > MAX_LEN {
            if head.line.is_request() {
                shared.respond(&head, origin, 413, "the body is too large");
            }
            (len <= MAX_SKIPPED).then_some(())?;
            while buffer.len() < len {
                len -= std::mem::take(&mut buffer).len();
                fill(&mut buffer).await?;
            }
        } else {
            while buffer.len() < len {
                fill(&mut buffer).await?;
            }
            shared.take(head, Some(&buffer[..len]), origin);
        }
        buffer.drain(..len);
    }
}
