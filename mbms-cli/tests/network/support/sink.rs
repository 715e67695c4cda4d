//! The far end. Its kernel checks checksums and reassembles; `mbms-receiver` judges the rest.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant, SystemTime};

use mbms_lab::{Link, PATIENCE};
use mbms_receiver::{Arrival, BearerReport, Receiver, Settings};
use mbms_wire::Simd;
use mbms_wire::sync::{Body, Pdu};
use nix::sys::socket::{setsockopt, sockopt};

pub(crate) struct Sink {
    socket: UdpSocket,
    pub(crate) settings: Settings,
}

/// What an eNB and a client made of one bearer.
pub(crate) struct Heard {
    pub(crate) packets: Vec<Vec<u8>>,
    /// Before decompression, which may hold a packet back behind others.
    pub(crate) payloads: Vec<Vec<u8>>,
    pub(crate) report: BearerReport,
}

impl Sink {
    /// Joins `address` on `link` if it is a group.
    pub(crate) fn new(link: &Link, address: SocketAddr) -> Self {
        let socket = link.namespace().run(|| UdpSocket::bind(address)).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20)).unwrap();
        let joined = link.namespace().run(|| match address.ip() {
            ip if !ip.is_multicast() => Ok(()),
            IpAddr::V6(group) => socket.join_multicast_v6(&group, link.index()),
            IpAddr::V4(group) => socket2::SockRef::from(&socket).join_multicast_v4_n(
                &group,
                &socket2::InterfaceIndexOrAddress::Index(link.index()),
            ),
        });
        joined.unwrap();
        Self {
            socket,
            settings: Settings::default(),
        }
    }

    pub(crate) fn next_within(&self, timeout: Duration) -> Option<(Vec<u8>, SocketAddr)> {
        let mut buffer = [0; 2048];
        self.socket.set_read_timeout(Some(timeout)).unwrap();
        let (len, source) = self.socket.recv_from(&mut buffer).ok()?;
        Some((buffer[..len].to_vec(), source))
    }

    #[track_caller]
    pub(crate) fn next(&self) -> (Vec<u8>, SocketAddr) {
        self.next_within(PATIENCE).expect("a datagram arrives")
    }

    /// Checks that the next datagrams are these.
    #[track_caller]
    pub(crate) fn expect(&self, payloads: &[Vec<u8>]) {
        for (index, payload) in payloads.iter().enumerate() {
            assert_eq!(&self.next().0, payload, "datagram {index}");
        }
    }

    /// Listens to one bearer until `count` data PDUs have come and the last one's sequence is
    /// closed, and checks that SYNC had no fault.
    #[track_caller]
    pub(crate) fn hear(&self, count: usize) -> Heard {
        let mut receiver = Receiver::new(self.settings.clone()).unwrap();
        let destination = self.socket.local_addr().unwrap();
        let (mut packets, mut payloads, start) = (Vec::new(), Vec::new(), Instant::now());
        loop {
            let data_pdus = payloads.len();
            assert!(start.elapsed() < PATIENCE, "{data_pdus} of {count} came");
            let (payload, source) = self.next();
            let arrival = Arrival {
                time: SystemTime::UNIX_EPOCH.elapsed().unwrap(),
                source: source.ip(),
                destination,
                payload: &payload,
            };
            receiver.receive(&arrival, |got| packets.push(got.packet.to_vec()));
            let pdu = match destination.port() {
                mbms_wire::gtpu::PORT => mbms_wire::gtpu::parse(&payload).unwrap().1,
                _ => &payload,
            };
            match Pdu::parse(pdu, Simd::detect()).unwrap().body {
                Body::Data(payload) => payloads.push(payload.to_vec()),
                Body::Closing(..) if data_pdus >= count => break,
                Body::Closing(..) => {}
            }
        }
        let mut report = receiver.finish(|got| packets.push(got.packet.to_vec()));
        assert_eq!(report.bearers.len(), 1, "{report:?}");
        let report = report.bearers.remove(0);
        let sync = &report.sync;
        let faults = [
            sync.lost,
            sync.late,
            sync.misordered,
            sync.duplicates,
            sync.counter_errors,
            sync.timestamp_errors,
            sync.timestamp_jumps,
        ];
        assert_eq!(faults, [0; 7], "{report:?}");
        assert_eq!(packets.len(), count, "{report:?}");
        Heard {
            packets,
            payloads,
            report,
        }
    }
}
