//! Metrics, health and readiness.

use std::net::{TcpListener, TcpStream};

use mbms_lab::Process;
use tempfile::TempDir;

use super::bed::*;
use crate::support::*;

#[test]
fn the_command_prints_what_prometheus_gets() {
    let bed = Bed::start(CONFIG);
    bed.put([BEARER.into()], |_| {});
    bed.send(&[speech(7), vec![vec![]]].concat());
    // A client that says nothing holds up no other.
    let _silent = TcpStream::connect(bed.metrics).unwrap();
    let text = succeed(bed.mbms("metrics"));
    assert_eq!(get(bed.metrics, "/metrics"), (200, text.clone()));
    for line in [
        "mbms_ready{process=\"dataplane\"} 1",
        "mbms_packets_received_total 8",
        "mbms_packets_dropped_total{reason=\"empty\"} 1",
        "mbms_packets_dropped_total{reason=\"policed\"} 0",
        &format!(
            "mbms_flow_payload_in_bytes_total{{flow=\"{BEARER}\",table=\"lab\"}} {}",
            7 * 97
        ),
    ] {
        assert!(text.lines().any(|it| it == line), "{line}:\n{text}");
    }
    let statuses = ["/healthz", "/readyz", "/"].map(|path| get(bed.metrics, path).0);
    assert_eq!(statuses, [200, 200, 404]);
}

#[test]
fn ten_thousand_bearers_have_no_more_series_than_a_hundred() {
    let bed = Bed::start(CONFIG);
    let text_with = |count| {
        bed.put((0..count).map(|index| format!("b{index:05}")), |_| {});
        get(bed.metrics, "/metrics").1
    };
    let (few, many) = (text_with(100), text_with(10_000));
    assert!(many.contains("\nmbms_flows 10000\n") && many.contains("\nmbms_flows_unlisted 9900\n"));
    assert_eq!(many.lines().count(), few.lines().count());
}

#[test]
fn a_chosen_address_must_be_free() {
    let (folder, holder) = (
        TempDir::new().unwrap(),
        TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let address = holder.local_addr().unwrap();
    let write = |text: String| std::fs::write(folder.path().join("a.toml"), text).unwrap();
    write(format!("[metrics]\ndataplane = '{address}'"));
    let command = mbms(folder.path(), "dataplane --config a.toml --state-dir .");
    let mut process = Process::spawn("dataplane", command).unwrap();
    assert_eq!(process.wait().unwrap().code(), Some(1));
    assert!(
        process
            .stderr()
            .contains("metrics.dataplane: cannot listen")
    );
    assert_fails(
        mbms(folder.path(), "metrics --state-dir ."),
        1,
        "no process is running",
    );

    write(format!(
        "[metrics]\ndataplane = '{address}'\ngateway = '{address}'"
    ));
    let check = mbms(folder.path(), "check --config a.toml");
    assert_fails(
        check,
        1,
        "a.toml:3: metrics.gateway: is the same as metrics.dataplane",
    );
}
