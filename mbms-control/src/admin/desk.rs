//! The control process's end of the socket. Whatever can be slow is done away from its loop.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use futures_util::future::join_all;
use mbms_api::{Client, Name};
use serde::Serialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixSocket, UnixStream};
use tokio::sync::{mpsc, oneshot, watch};

use super::{ClusterStatus, HostStatus, PATIENCE, PlaneStatus, Request, TIMEOUT, socket};
use crate::Snapshot;
use crate::fleet::Roster;
use crate::inventory::Holdings;
use crate::ledger::{Carried, Ledger};
use crate::store::{self, Location, StoreError};

const MAX_REQUEST_LEN: u64 = 4096;

/// What only the process's loop can do.
pub(crate) enum Order {
    View(oneshot::Sender<View>),
    Drain {
        host: String,
        on: bool,
        reply: oneshot::Sender<Result<Option<usize>, String>>,
    },
}

/// What the process knows, and where to find out the rest.
pub(crate) struct View {
    pub(crate) status: ClusterStatus,
    table: Name,
    location: Location,
    roster: Roster,
}

impl View {
    pub(crate) fn new(table: Name, location: &Location, roster: &Roster) -> Self {
        let hosts = roster.hosts.iter().map(|(host, _)| HostStatus {
            name: (host.as_ref()).map_or("local".into(), |host| host.name.to_string()),
            address: host.as_ref().map(|host| host.address),
            draining: None,
            bearers: None,
            dataplanes: Vec::new(),
        });
        Self {
            status: ClusterStatus {
                hosts: hosts.collect(),
                ..ClusterStatus::default()
            },
            table,
            location: location.clone(),
            roster: roster.clone(),
        }
    }

    /// Adds what a leader knows.
    pub(crate) fn describe<R: Carried>(&mut self, ledger: &Ledger<R>) {
        let (status, state) = (&mut self.status, &ledger.state);
        (status.leader, status.term) = (true, ledger.mandate.term());
        status.restart_counter = Some(state.restart_counter());
        if !ledger.is_leading() {
            status.problem = Some("it reaches no quorum of etcd".into());
        } else if !ledger.is_stored {
            status.problem = Some("its last commit failed".into());
        }
        for host in &mut status.hosts {
            host.draining = Some(state.drains.get(&host.name).is_some());
            let own = host.address.map(|address| R::load(state).at(address));
            host.bearers = own.or(Some(R::table(state).len()));
        }
    }

    async fn with_dataplanes(mut self) -> ClusterStatus {
        let mut hosts = Vec::new();
        for (_, clients) in &self.roster.hosts {
            hosts.push(join_all(clients.iter().cloned().map(ask)));
        }
        for (host, dataplanes) in self.status.hosts.iter_mut().zip(join_all(hosts).await) {
            host.dataplanes = dataplanes;
        }
        self.status
    }
}

async fn ask(client: Client) -> PlaneStatus {
    let answer = match tokio::time::timeout(PATIENCE, client.status()).await {
        Ok(answer) => answer.map_err(|error| error.to_string()),
        Err(_) => Err("no answer came in time".into()),
    };
    PlaneStatus {
        api: client.place().into(),
        error: answer.as_ref().err().cloned(),
        status: answer.ok(),
    }
}

pub(crate) struct Desk {
    orders: mpsc::Receiver<Order>,
    _lock: Option<File>,
}

impl Desk {
    /// The socket outlives the process. It tells commands that the state directory alone does not
    /// have the whole picture, and so is removed if it is not `wanted`.
    pub(crate) fn open(
        state_dir: &Path,
        role: &str,
        wanted: bool,
        snapshot: watch::Receiver<Snapshot>,
    ) -> Result<Self, StoreError> {
        let (path, (sender, orders)) = (socket(state_dir, role), mpsc::channel(16));
        let lock = (wanted || path.exists())
            .then(|| store::lock(&path.with_extension("sock.lock"), &path));
        let lock = lock.transpose()?;
        let _ = fs::remove_file(&path);
        if wanted {
            let listener = listen(&path).map_err(|error| StoreError::Failed {
                place: path.display().to_string(),
                problem: error.to_string(),
            })?;
            tokio::spawn(accept(listener, sender, snapshot));
        }
        Ok(Self {
            orders,
            _lock: lock,
        })
    }

    /// Safe to cancel.
    pub(crate) async fn next(&mut self) -> Order {
        match self.orders.recv().await {
            Some(order) => order,
            None => std::future::pending().await,
        }
    }
}

/// For our own user and group only, as the data plane's socket is.
fn listen(path: &Path) -> io::Result<UnixListener> {
    let socket = UnixSocket::new_stream()?;
    socket.bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    socket.listen(64)
}

async fn accept(
    listener: UnixListener,
    orders: mpsc::Sender<Order>,
    snapshot: watch::Receiver<Snapshot>,
) {
    while !orders.is_closed() {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(tokio::time::timeout(
                TIMEOUT,
                serve(stream, orders.clone(), snapshot.borrow().leader),
            ))),
            // Out of file descriptors, most likely.
            Err(_) => tokio::time::sleep(PATIENCE).await,
        }
    }
}

async fn serve(mut stream: UnixStream, orders: mpsc::Sender<Order>, leads: bool) -> io::Result<()> {
    let mut request = Vec::new();
    (&mut stream)
        .take(MAX_REQUEST_LEN)
        .read_to_end(&mut request)
        .await?;
    let answer = match serde_json::from_slice(&request)? {
        // Not by way of the loop, which may be waiting for a host or for etcd.
        Request::Leads => json(Ok(leads)),
        Request::Status => json(Ok(place(&orders, Order::View)
            .await?
            .with_dataplanes()
            .await)),
        Request::Holdings => {
            let view = place(&orders, Order::View).await?;
            let holdings = Holdings::gather(view.location, &view.roster, &view.table).await;
            json(holdings.map_err(|error| error.to_string()))
        }
        Request::Drain { host, on } => {
            json(place(&orders, |reply| Order::Drain { host, on, reply }).await?)
        }
    };
    stream.write_all(&answer?).await
}

async fn place<T>(
    orders: &mpsc::Sender<Order>,
    order: impl FnOnce(oneshot::Sender<T>) -> Order,
) -> io::Result<T> {
    let (reply, answer) = oneshot::channel();
    let _ = orders.send(order(reply)).await;
    answer.await.map_err(io::Error::other)
}

fn json(answer: Result<impl Serialize, String>) -> serde_json::Result<Vec<u8>> {
    serde_json::to_vec(&answer)
}
