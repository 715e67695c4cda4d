//! Voice without pauses into one bearer, and what the gateway gets of it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::{Cluster, GATEWAY};
use crate::{Voice, wait_until};

pub(super) const GROUP: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(239, 1, 1, 1)), 5000);
const FRAME: Duration = Duration::from_millis(20);

/// A SYNC PDU at the gateway.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Heard {
    /// When it came.
    pub at: Instant,
    /// Its source address.
    pub source: IpAddr,
    /// The PDU.
    pub pdu: Vec<u8>,
}

impl Heard {
    /// Whether it is of type 1, rather than a closing PDU.
    pub fn is_voice(&self) -> bool {
        self.pdu.first().is_some_and(|first| first >> 4 == 1)
    }
}

/// A talker that sends every 20 ms, and a listener.
#[derive(Debug)]
pub struct Talk {
    heard: Arc<Mutex<Vec<Heard>>>,
    silence: Arc<AtomicBool>,
    talker: Option<JoinHandle<usize>>,
}

impl Talk {
    /// Talks into the bearer at `mb2u`, and returns once it is heard.
    pub fn start(cluster: &Cluster, mb2u: SocketAddr) -> Result<Self> {
        let Cluster { server, .. } = cluster;
        let sink = server
            .namespace
            .run(|| UdpSocket::bind((GATEWAY, mb2u.port())))?;
        let sender = server
            .namespace
            .run(|| UdpSocket::bind((server.address, 0)))?;
        sink.set_read_timeout(Some(10 * FRAME))?;
        let (heard, silence) = (
            Arc::<Mutex<Vec<Heard>>>::default(),
            Arc::<AtomicBool>::default(),
        );
        let listener = Arc::downgrade(&heard);
        thread::spawn(move || {
            let mut buffer = [0; 2048];
            while let (received, Some(heard)) = (sink.recv_from(&mut buffer), listener.upgrade()) {
                let pdu = received.map(|(len, from)| Heard {
                    at: Instant::now(),
                    source: from.ip(),
                    pdu: buffer[..len].into(),
                });
                heard
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .extend(pdu);
            }
        });
        let (stop, voice) = (
            silence.clone(),
            Voice::new(1, (server.address, 4000).into(), GROUP),
        );
        let talker = thread::spawn(move || {
            let packets = voice.take_while(|_| !stop.load(Ordering::Relaxed));
            let paced = packets.inspect(|_| thread::sleep(FRAME));
            paced
                .filter(|packet| sender.send_to(&packet.bytes, mb2u).is_ok())
                .count()
        });
        let talk = Self {
            heard,
            silence,
            talker: Some(talker),
        };
        talk.wait_for_voice(1, Instant::now())?;
        Ok(talk)
    }

    /// Every PDU so far.
    pub fn heard(&self) -> Vec<Heard> {
        self.heard
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// Waits until that many packets of voice have come after `since`.
    pub fn wait_for_voice(&self, count: usize, since: Instant) -> Result<()> {
        wait_until("voice at the gateway", || {
            let new = self
                .heard()
                .into_iter()
                .filter(|heard| heard.is_voice() && heard.at > since);
            (new.count() >= count).then_some(())
        })
    }

    /// The longest time without voice that ended after `since`.
    pub fn longest_gap(&self, since: Instant) -> Result<Duration> {
        let voice: Vec<_> = self.heard().into_iter().filter(Heard::is_voice).collect();
        let gaps = voice.windows(2).filter(|pair| pair[1].at > since);
        let gaps = gaps.map(|pair| pair[1].at - pair[0].at);
        gaps.max().context("no voice came")
    }

    /// Stops talking, and gives the number of packets sent.
    pub fn fall_silent(&mut self) -> usize {
        self.silence.store(true, Ordering::Relaxed);
        (self.talker.take()).map_or(0, |talker| talker.join().unwrap_or(0))
    }
}

impl Drop for Talk {
    fn drop(&mut self) {
        self.fall_silent();
    }
}
