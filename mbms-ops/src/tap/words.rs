//! A packet's way, in words.

use std::time::{Duration, UNIX_EPOCH};

use mbms_api::{FlowName, TapRecord, TappedDatagram, TappedRohc, TappedSync};

pub(super) fn flow(flow: &FlowName) -> String {
    format!("{}/{}", flow.table, flow.name)
}

/// A heading, and a line for each step.
pub fn explain(record: &TapRecord) -> String {
    let time = humantime::format_rfc3339_micros(UNIX_EPOCH + Duration::from_nanos(record.time_ns));
    let bearer = record.flow.as_ref().map_or("no bearer".into(), flow);
    let steps = [
        ("in", record.input.as_ref().map(datagram)),
        ("ROHC", record.rohc.as_ref().map(rohc)),
        ("SYNC", record.sync.as_ref().map(sync)),
        ("out", record.output.as_ref().map(datagram)),
        ("verdict", Some(verdict(record))),
    ];
    let lines = steps.map(|(step, words)| words.map(|words| format!("  {step:<8} {words}\n")));
    let lines: String = lines.into_iter().flatten().collect();
    format!("{time}  {bearer}  worker {}\n{lines}", record.worker)
}

/// What the stages did, in one line.
pub(super) fn stages(record: &TapRecord) -> Option<String> {
    let rohc = record
        .rohc
        .as_ref()
        .map(|header| format!("ROHC {}", rohc(header)));
    let sync = record
        .sync
        .as_ref()
        .map(|header| format!("SYNC {}", sync(header)));
    rohc.into_iter()
        .chain(sync)
        .reduce(|first, second| format!("{first}; {second}"))
}

pub(super) fn verdict(record: &TapRecord) -> String {
    (record.dropped.as_ref()).map_or("sent".into(), |reason| format!("dropped: {reason}"))
}

fn datagram(
    TappedDatagram {
        source,
        destination,
        payload,
    }: &TappedDatagram,
) -> String {
    let len = payload.len();
    // On sockets the kernel may choose the source.
    match (source.ip().is_unspecified(), source.port()) {
        (true, _) => format!("to {destination}, {len} octets"),
        (_, 0) => format!("{} to {destination}, {len} octets", source.ip()),
        _ => format!("{source} to {destination}, {len} octets"),
    }
}

fn rohc(rohc: &TappedRohc) -> String {
    format!(
        "{} ({}); profile {}, CID {}, header {} to {} octets",
        rohc.packet_type, rohc.reason, rohc.profile, rohc.cid, rohc.header_in, rohc.header_out
    )
}

fn sync(sync: &TappedSync) -> String {
    format!(
        "type {}, timestamp {}, packet number {}, elapsed octets {}",
        sync.pdu_type, sync.timestamp, sync.packet_number, sync.elapsed_octets
    )
}
