//! Opens taps, and adds to a worker's sightings what only the tables know.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::SystemTime;

use mbms_api::{
    Flow, FlowName, Refusal, RefusalCode, TapRecord, TapRequest, TappedDatagram, TappedRohc,
    TappedSync,
};
use mbms_rohc::Compressed;
use mbms_wire::sync::{Body, Pdu};
use mbms_wire::{Simd, gtpu};

use super::{Entry, Manager};
use crate::routing::Path;
use crate::tap::{Sighting, Sink};
use crate::worker::Command;

impl Manager {
    fn entry(&self, flow: &FlowName) -> Option<&Entry> {
        self.tables.get(&flow.table)?.get(&flow.name)
    }

    /// Returns once the workers are looking.
    pub(crate) fn open_tap(&mut self, request: &TapRequest) -> Result<Arc<Sink>, Refusal> {
        let place = |flow: &FlowName| {
            let message = || format!("table {} has no flow {}", flow.table, flow.name);
            let entry = self.entry(flow);
            (entry.map(|entry| (entry.worker, entry.slot)))
                .ok_or_else(|| Refusal::new(RefusalCode::NotFound, message()))
        };
        let (worker, slot) = request.flow.as_ref().map(place).transpose()?.unzip();
        let sink = Arc::new(Sink::new(slot, request.drops_only, request.closings));
        for (index, seat) in self.seats.iter_mut().enumerate() {
            if worker.is_none_or(|worker| worker == index) {
                seat.send(Command::Tap(Arc::clone(&sink)));
            }
        }
        self.barrier();
        Ok(sink)
    }

    pub(crate) fn describe(&self, sighting: Sighting) -> TapRecord {
        let mut record = TapRecord::default();
        let since_1970 = sighting.time.duration_since(SystemTime::UNIX_EPOCH);
        record.time_ns = since_1970.unwrap_or_default().as_nanos() as u64;
        record.worker = sighting.worker;
        record.flow = self.seats[sighting.worker].owner(sighting.slot).cloned();
        record.input = sighting.input;
        record.rohc = sighting.rohc.map(rohc_of);
        record.dropped = sighting.outcome.err().map(|reason| reason.name().into());
        let entry = record.flow.as_ref().and_then(|flow| self.entry(flow));
        if let Some((entry, payload)) = entry.zip(sighting.output) {
            record.sync = sync_of(&entry.flow, &payload);
            record.output = Some(TappedDatagram {
                source: source_of(entry),
                destination: entry.flow.output.destination,
                payload,
            });
        }
        record
    }
}

fn source_of(entry: &Entry) -> SocketAddr {
    if let Path::Link { envelope, .. } = &entry.path {
        return envelope.source;
    }
    let output = &entry.flow.output;
    let any: IpAddr = match output.destination {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    SocketAddr::new(
        output.source.unwrap_or(any),
        output.source_port.unwrap_or(0),
    )
}

fn rohc_of(compressed: Compressed) -> TappedRohc {
    let mut rohc = TappedRohc::default();
    (rohc.profile, rohc.cid) = (compressed.profile.to_string(), compressed.cid);
    rohc.packet_type = compressed.packet_type.to_string();
    rohc.reason = compressed.reason.to_string();
    (rohc.header_in, rohc.header_out) = (compressed.header_in, compressed.header_out);
    rohc
}

/// A flow that only adds GTP-U is a gateway's, and carries SYNC that it did not write.
fn sync_of(flow: &Flow, payload: &[u8]) -> Option<TappedSync> {
    let pdu = match flow.teid {
        Some(_) => gtpu::parse(payload).ok()?.1,
        None => flow.sync.as_ref().and(Some(payload))?,
    };
    let Pdu { position, body } = Pdu::parse(pdu, Simd::PORTABLE).ok()?;
    let mut sync = TappedSync::default();
    sync.pdu_type = match body {
        Body::Data(_) => 1,
        Body::Closing(_, None) => 0,
        Body::Closing(_, Some(_)) => 3,
    };
    (sync.timestamp, sync.packet_number) = (position.timestamp, position.packet_number);
    sync.elapsed_octets = position.elapsed_octets;
    Some(sync)
}
