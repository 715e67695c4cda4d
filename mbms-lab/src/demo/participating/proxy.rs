//! Stands for the SIP core: it passes datagrams between the participating function and the clients.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use anyhow::Result;

use crate::demo::network::Network;

/// Each client's address, by its URI and by the Call-ID of each request that it sent.
type Routes = Mutex<HashMap<String, SocketAddr>>;

/// Its threads end soon after it is dropped.
pub(super) struct Proxy {
    pub(super) network_side: SocketAddr,
    pub(super) client_side: SocketAddr,
    sockets: [Arc<UdpSocket>; 2],
    routes: Arc<Routes>,
}

impl Proxy {
    pub(super) fn bind(network: &Network) -> Result<Self> {
        let [inner, outer] = [&network.mcptt.from, &network.m1.to].map(|end| {
            let socket = end.host.run(|| UdpSocket::bind((end.address, 0)))?;
            socket.set_read_timeout(Some(Duration::from_millis(200)))?;
            anyhow::Ok(Arc::new(socket))
        });
        let (inner, outer) = (inner?, outer?);
        Ok(Self {
            network_side: inner.local_addr()?,
            client_side: outer.local_addr()?,
            sockets: [inner, outer],
            routes: Arc::default(),
        })
    }

    pub(super) fn register(&self, uri: String, address: SocketAddr) {
        let mut routes = self.routes.lock().unwrap_or_else(PoisonError::into_inner);
        routes.insert(uri, address);
    }

    pub(super) fn start(&mut self, participating: SocketAddr) {
        for [from, to] in [[0, 1], [1, 0]] {
            let [from, to] = [from, to].map(|side| self.sockets[side].clone());
            let routes = Arc::downgrade(&self.routes);
            std::thread::spawn(move || pass_on(&from, &to, &routes, participating));
        }
    }
}

fn pass_on(from: &UdpSocket, to: &UdpSocket, routes: &Weak<Routes>, participating: SocketAddr) {
    let mut buffer = vec![0; u16::MAX.into()];
    while let Some(routes) = routes.upgrade() {
        let Ok((len, source)) = from.recv_from(&mut buffer) else {
            continue;
        };
        let text = String::from_utf8_lossy(&buffer[..len]);
        let call = text.lines().find(|line| line.starts_with("Call-ID:"));
        let (call, target) = (call.unwrap_or_default(), text.split(' ').nth(1));
        let mut routes = routes.lock().unwrap_or_else(PoisonError::into_inner);
        let destination = if source == participating {
            (routes.get(target.unwrap_or_default()).or(routes.get(call))).copied()
        } else {
            routes.insert(call.into(), source);
            Some(participating)
        };
        destination.map(|destination| to.send_to(&buffer[..len], destination));
    }
}
