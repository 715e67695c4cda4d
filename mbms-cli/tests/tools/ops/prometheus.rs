//! A real Prometheus scrapes a BM-SC, and evaluates the dashboard and the alerts that we ship.

use std::collections::BTreeSet;
use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use mbms_lab::{Process, require, wait_until};
use mbms_ops::metrics::ALL;
use serde_json::Value;

use super::bed::*;
use crate::support::*;

fn shipped(name: &str) -> String {
    fs::read_to_string(in_checkout("packaging/monitoring").join(name)).unwrap()
}

struct Prometheus {
    _process: Process,
    address: SocketAddr,
}

impl Prometheus {
    /// With the shipped settings, but for our ports and our haste.
    fn start(bed: &Bed, control: SocketAddr) -> Self {
        let config = shipped("prometheus.yml")
            .replace("127.0.0.1:9760", &bed.metrics.to_string())
            .replace("127.0.0.1:9761", &control.to_string())
            .replace("15s", "1s");
        fs::write(bed.path().join("prometheus.yml"), config).unwrap();
        fs::write(bed.path().join("alerts.yml"), shipped("alerts.yml")).unwrap();
        let mut command = Command::new("prometheus");
        command.current_dir(bed.path()).args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=series",
            "--web.listen-address=127.0.0.1:0",
        ]);
        let mut process = Process::spawn("prometheus", command).unwrap();
        let line = process.wait_for_line("Listening on").unwrap();
        let address = line.rsplit_once("address=").unwrap().1.parse().unwrap();
        process.wait_for_line("ready to receive").unwrap();
        Self {
            _process: process,
            address,
        }
    }

    fn ask(&self, path: &str) -> Value {
        let (status, body) = get(self.address, &format!("/api/v1/{path}"));
        assert_eq!(status, 200, "{body}");
        body.parse::<Value>().unwrap()["data"].take()
    }

    /// Waits until a query has a result, calling `meanwhile` before each try.
    fn expect(&self, query: &str, mut meanwhile: impl FnMut()) {
        let encoded: String = query.bytes().map(|octet| format!("%{octet:02x}")).collect();
        let first = || {
            meanwhile();
            self.ask(&format!("query?query={encoded}"))["result"]
                .get(0)
                .map(drop)
        };
        wait_until(query, first).unwrap();
    }

    fn expect_alert(&self, name: &str, meanwhile: impl FnMut()) {
        self.expect(&format!("ALERTS{{alertname='{name}'}}"), meanwhile);
    }
}

fn dashboard_queries() -> Vec<String> {
    let dashboard: Value = shipped("dashboard.json").parse().unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries = targets.map(|target| target["expr"].as_str().unwrap());
    (queries.map(|query| {
        query
            .replace("$instance", ".*")
            .replace("$__rate_interval", "1m")
    }))
    .collect()
}

#[test]
fn prometheus_scrapes_us_and_evaluates_the_dashboard_and_the_alerts() {
    if !require::tool("prometheus") || !require::tool("promtool") {
        return;
    }
    let bmsc = fs::read_to_string(in_checkout("examples/loopback.toml")).unwrap();
    let bmsc = (bmsc[bmsc.find("[control.diameter]").unwrap()..].replace(":3868", ":0"))
        .replace("[control.mb2u]", "[control.mb2u]\nports = '31100-31199'");
    let mut bed = Bed::start(&format!("{CONFIG}{bmsc}"));
    bed.put([BEARER.into()], |flow| flow.max_bit_rate = Some(1));
    let (mut process, control) = serve(bed.path(), "control");
    let line = process.wait_for_line("listen=").unwrap();
    let diameter = line.rsplit_once("listen=").unwrap().1;
    let mb2c = |words| mbms(bed.path(), &format!("mb2c {words} --connect {diameter}"));
    succeed(mb2c("activate --area 1"));
    wait_until("readiness", || {
        (get(control, "/readyz").0 == 200).then_some(())
    })
    .unwrap();

    fs::write(bed.path().join("both"), succeed(bed.mbms("metrics"))).unwrap();
    let mut lint = Command::new("promtool");
    lint.args(["check", "metrics"])
        .stdin(fs::File::open(bed.path().join("both")).unwrap());
    succeed(lint);

    let prometheus = Prometheus::start(&bed, control);
    prometheus.expect("sum(mbms_ready) == 2 and sum(mbms_bearers) == 1", || {});
    prometheus.expect("min(count_over_time(mbms_ready[1m])) > 2", || {});
    // The machine's clock and its load are not ours to choose.
    let excused = [
        "MbmsClockStepped",
        "MbmsWorkerOverloaded",
        "MbmsProcessDown",
    ];
    for rule in prometheus.ask("rules")["groups"][0]["rules"]
        .as_array()
        .unwrap()
    {
        assert_eq!(rule["health"], "ok", "{rule}");
        let is_excused = excused.iter().any(|name| rule["name"] == *name);
        assert!(rule["state"] == "inactive" || is_excused, "{rule}");
    }

    let packets = speech(20);
    prometheus.expect_alert("MbmsDroppingVoice", || bed.send(&packets));
    assert!(
        !mb2c("activate --area 1 --tmgi ffffff00f110")
            .output()
            .unwrap()
            .status
            .success()
    );
    prometheus.expect_alert("MbmsBearersRefused", || {});
    for query in dashboard_queries() {
        prometheus.expect(&query, || {});
    }

    bed.process.kill().unwrap();
    for alert in [
        "MbmsProcessDown",
        "MbmsNotReady",
        "MbmsDataPlaneUnreachable",
    ] {
        prometheus.expect_alert(alert, || {});
    }
    assert_eq!(
        get(control, "/readyz"),
        (503, "no data plane answers\n".into())
    );
    assert_eq!(get(control, "/healthz").0, 200);
}

/// A query on a misspelt name would be silent for ever.
#[test]
fn the_alerts_use_only_metrics_and_reasons_that_exist() {
    let alerts = shipped("alerts.yml");
    let words = alerts.split(|it: char| !it.is_alphanumeric() && it != '_');
    let used: BTreeSet<_> = words.filter(|word| word.starts_with("mbms_")).collect();
    assert!(used.len() > 10);
    for name in used {
        assert!(ALL.iter().any(|metric| metric.name == name), "{name}");
    }
    let excused = alerts
        .split("reason!~\"")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap();
    for reason in excused.split('|') {
        assert!(
            mbms_dataplane::drop_reasons().any(|it| it == reason),
            "{reason}"
        );
    }
}
