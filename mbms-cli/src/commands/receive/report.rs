//! The report of `mbms receive`.

use mbms_receiver::{BearerReport, CaptureCounters, ClientCounters, Report, SyncCounters};

use crate::commands::terminal::counts;

#[derive(serde::Serialize)]
pub(super) struct Outcome {
    #[serde(flatten)]
    pub(super) report: Report,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) socket_drops: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) capture: Option<CaptureCounters>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) mcptt: Option<mbms_receiver::McpttReport>,
}

pub(super) fn describe(outcome: &Outcome) -> String {
    let (bearers, ignored) = (&outcome.report.bearers, &outcome.report.ignored);
    let mut lines: Vec<_> = bearers.iter().map(describe_bearer).collect();
    if bearers.is_empty() {
        lines.push("No bearer was seen.".into());
    }
    let capture = outcome.capture.unwrap_or_default();
    let ignored = counts([
        ("not IP", capture.frames.other_protocol),
        ("cut short by the snap length", capture.frames.cut_short),
        ("not UDP", capture.not_udp),
        ("with a fragment missing", capture.incomplete_datagrams),
        ("not asked for", ignored.filtered),
        ("not GTP-U", ignored.not_gtpu),
        ("not SYNC", ignored.not_sync),
        ("of too many bearers", ignored.too_many_bearers),
    ]);
    lines.extend(ignored.map(|counts| format!("Ignored: {counts}.")));
    let warnings = counts([
        ("wrong IP or UDP checksums", capture.checksum_errors),
        (
            "dropped by this host's sockets",
            outcome.socket_drops.unwrap_or(0),
        ),
    ]);
    lines.extend(warnings.map(|counts| format!("Datagrams: {counts}.")));
    lines.extend(outcome.mcptt.as_ref().map(super::mcptt::describe));
    lines.join("\n")
}

fn describe_bearer(
    BearerReport {
        id, sync, client, ..
    }: &BearerReport,
) -> String {
    let muted = counts([
        ("single packets", sync.muted_packets),
        ("whole MSPs", sync.muted_msps),
    ]);
    let pdus = counts([
        ("data", sync.data_pdus),
        ("closing", sync.closing_pdus),
        ("repeats", sync.closing_repeats),
    ]);
    let rows = [
        ("PDUs", pdus),
        (
            "least margin",
            sync.least_margin_ms.map(|ms| format!("{ms} ms")),
        ),
        ("faults", faults(sync).or(Some("none".into()))),
        ("eNB mutes", muted.or(Some("nothing".into()))),
        ("restored", Some(restored(client))),
        ("packet types", counts(client.packet_types.clone())),
        ("not restored", counts(client.failed.clone())),
        ("hint", hint(sync, client).map(String::from)),
    ];
    let rows =
        (rows.into_iter()).filter_map(|(name, text)| Some(format!("  {name:14}{}\n", text?)));
    format!("{id}\n{}", rows.collect::<String>())
}

fn faults(sync: &SyncCounters) -> Option<String> {
    counts([
        ("lost", sync.lost),
        ("unclosed sequences", sync.unclosed_sequences),
        ("late", sync.late),
        ("misordered", sync.misordered),
        ("duplicates", sync.duplicates),
        ("header CRC errors", sync.header_crc_errors),
        ("payload CRC errors", sync.payload_crc_errors),
        ("counter errors", sync.counter_errors),
        ("timestamp errors", sync.timestamp_errors),
        ("timestamp jumps", sync.timestamp_jumps),
        ("malformed", sync.malformed),
    ])
}

fn restored(client: &ClientCounters) -> String {
    let packets = format!("{} packets", client.restored);
    if client.restored_header_octets == 0 {
        return packets;
    }
    let mean = |sum| sum as f64 / client.restored as f64;
    let (rohc, plain) = (client.rohc_header_octets, client.restored_header_octets);
    format!(
        "{packets}, mean header {:.2} octets for {:.1}",
        mean(rohc),
        mean(plain)
    )
}

/// A fault in nearly every PDU more likely lies in our settings than in the network.
fn hint(sync: &SyncCounters, client: &ClientCounters) -> Option<&'static str> {
    let pdus = sync.data_pdus + sync.closing_pdus;
    if 2 * sync.timestamp_errors > pdus || 2 * sync.unclosed_sequences > sync.closing_pdus + 2 {
        Some("check --sequence and --period against the sender's")
    } else if 2 * sync.late > pdus {
        Some("check --epoch-ms and the clocks against the sender's")
    } else if client.failed.values().sum::<u64>() > client.restored {
        Some("check --rohc and --max-cid against the bearer's")
    } else {
        None
    }
}
