//! `mbms check`, and the errors of the configuration file.

use std::process::Command;

use crate::{MBMS, example};

/// What `command` says of a file with this content, and its exit status.
fn verdict(command: &str, content: impl AsRef<[u8]>) -> (Option<i32>, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.toml"), content).unwrap();
    let state: &[&str] = if command == "check" {
        &[]
    } else {
        &["--state-dir", "state"]
    };
    let output = Command::new(MBMS)
        .args([command, "--config", "a.toml"])
        .args(state)
        .current_dir(&folder)
        .output()
        .unwrap();
    (
        output.status.code(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

fn text(name: &str) -> String {
    std::fs::read_to_string(example(name)).unwrap()
}

#[test]
fn the_examples_and_the_manuals_samples_are_valid() {
    let manual = text("../docs/configuration.md") + &text("../docs/cluster.md");
    let samples: Vec<_> = manual
        .split("```toml\n")
        .skip(1)
        .filter_map(|rest| rest.split("```").next())
        .collect();
    assert!(!samples.is_empty());
    let examples = ["loopback.toml", "xdp.toml", "gateway.toml"].map(text);
    for content in examples.iter().map(String::as_str).chain(samples) {
        let (status, words) = verdict("check", content);
        // Files are tried last, and the manual has no certificates.
        assert!(
            status == Some(0) || words.contains(".pem: I/O error"),
            "{words}"
        );
    }
}

#[test]
fn every_encoding_reads_the_same() {
    let plain = text("loopback.toml").replace("msp =", "# Größe\nmps =");
    let windows = plain.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<u8>>()
    };
    let expected = verdict("check", &plain);
    assert!(expected.1.contains("did you mean \"msp\"?"), "{expected:?}");
    for content in [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&plain, u16::to_le_bytes),
        utf16(&plain, u16::to_be_bytes),
        plain.replace('\n', "\r").into(),
        windows.into(),
        marked.into(),
    ] {
        assert_eq!(verdict("check", content), expected);
    }
    assert!(
        verdict("check", b"\n# Gr\xf6\xdfe")
            .1
            .contains("a.toml:2: is neither UTF-8 nor UTF-16")
    );
}

#[test]
fn an_error_names_the_file_the_line_and_the_key() {
    const LAST: &str = "closing = \"type0\"";
    const SERVER: &str = "host = \"as.example.org\"";
    // In each replacement, "#!" marks the line that is to blame.
    for (old, new, expected) in [
        (
            "[control.mb2u]",
            "[control.mb2] #!",
            "control.mb2: unknown key \"mb2\"; did you mean \"mb2u\"?",
        ),
        (
            "io = \"socket\"",
            "io = \"sockets\" #!",
            "dataplane.io: unknown value \"sockets\"; did you mean \"socket\"?",
        ),
        (
            "io = \"socket\"",
            "workers = 0 #!",
            "dataplane.workers: must be 1 to 64",
        ),
        (
            "io = \"socket\"",
            "zzz = 0 #!",
            "dataplane.zzz: unknown key \"zzz\"; the keys here are io, ",
        ),
        (
            "msp = \"80ms\"",
            "msp = 80 #!",
            "control.sync.msp: invalid type: integer `80`, expected a duration with a unit",
        ),
        (
            "msp = \"80ms\"",
            "msp = \"100ms\" #!",
            "control.sync.msp: must be a multiple of the sequence length",
        ),
        ("msp = \"80ms\"", "msp = 80ms #!", "control.sync.msp: "),
        (
            "msp = \"80ms\"",
            "msp = \"80ms\"\nmsp = \"80ms\" #!",
            "msp: duplicate key",
        ),
        (
            "[control.sync]\nsequence = \"80ms\"\nmsp = \"80ms\"",
            "[control.sync] #!\nmsp = \"1280ms\"",
            "control.sync.period: must be a multiple of the MSP",
        ),
        (
            "listen = [",
            "listen = [\n\"localhost\", #!\n",
            "control.diameter.listen[0]: invalid socket address",
        ),
        (
            "[[control.server]]\nhost = \"as.example.org\"",
            "[[control.server]] #!",
            "control.server[0].host: is missing",
        ),
        (
            SERVER,
            "host = \"BMSC.example.org\" #!",
            "control.server[0].host: is the name of another node already",
        ),
        (
            SERVER,
            "host = \"a\"\nmax_bit_rate = 64000 #!",
            "control.server[0].max_bit_rate: a rate is a number with bit/s",
        ),
        (
            SERVER,
            "host = \"a\"\ntls = true #!",
            "control.server[0].tls: needs the table diameter.tls",
        ),
        (
            SERVER,
            "host = \"a\"\nvia = [\"r\"] #!",
            "control.server[0].via: names \"r\", which is no diameter.relay",
        ),
        (
            LAST,
            "[[control.server]]\nhost = \"b\"\naddresses = [\"::1\"] #!",
            "control.server[1].addresses: must list an address that can send",
        ),
        (
            LAST,
            "[control.sgmb] #!\nhost = \"g\"\nconnect = \"127.0.0.2:1\"",
            "control.sgmb: contradicts control.static_gateway",
        ),
        (
            LAST,
            "[control.output.dscp_by_qci]\n65 = 64 #!",
            "control.output.dscp_by_qci.65: must be 0 to 63",
        ),
        (
            LAST,
            "[[control.service_area]]\ncodes = [\"1-5\", 3] #!",
            "control.service_area[0].codes: lists 3",
        ),
        (
            LAST,
            "[control.diameter.tls]\ncertificate = \"no.pem\" #!\nkey = \"k\"\nca = \"c\"",
            "control.diameter.tls.certificate: cannot be used: no.pem",
        ),
    ] {
        let content = text("loopback.toml").replace(old, new);
        let line = 1 + content
            .lines()
            .position(|line| line.ends_with("#!"))
            .unwrap();
        let (status, words) = verdict("check", content);
        assert_eq!(status, Some(1), "{new}");
        assert!(
            words.contains(&format!("a.toml:{line}: ")) && words.contains(expected),
            "line {line}, {expected}\n{words}"
        );
    }
}

#[test]
fn every_process_checks_the_whole_file() {
    let content = text("gateway.toml").replace("232.1.0.0/16", "10.0.0.0/8");
    for command in ["dataplane", "control", "gateway"] {
        let (status, words) = verdict(command, &content);
        assert!(
            status == Some(1) && words.contains("gateway.m1.groups: must be multicast"),
            "{words}"
        );
    }
    assert!(
        verdict("gateway", text("loopback.toml"))
            .1
            .contains("has no [gateway] section")
    );
}

#[test]
fn settings_for_several_hosts_are_checked_against_each_other() {
    let manual = text("../docs/cluster.md");
    let sample = manual
        .split("```toml\n")
        .nth(2)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    for (old, new, expected) in [
        (
            "[control.m1]",
            "[control.m1]\nsource = \"192.0.2.9\"",
            "m1.source: contradicts dataplanes.host",
        ),
        (
            "[control.m1]",
            "[control.mb2u]\naddress = \"192.0.2.9\"\n[control.m1]",
            "mb2u.address: contradicts",
        ),
        (
            "source = \"198.51.100.35\"",
            "",
            "host[0].source: is missing; eNBs join by source",
        ),
        (
            "source = \"198.51.100.100\"",
            "",
            "host[1].source: is needed for a pair",
        ),
        (
            "\"east\"",
            "\"west\"",
            "host[1].name: is that of another host",
        ),
        (
            "192.0.2.33:",
            "192.0.2.35:",
            "host[1].api: lists 192.0.2.35:7443, which is listed already",
        ),
        (
            "192.0.2.33:",
            "192.0.2.100:",
            "host[1].api: must be each data plane's own",
        ),
        (
            "\"192.0.2.100\"",
            "\"192.0.2.35\"",
            "host[1].address: is that of another host",
        ),
        (
            "\"192.0.2.100\"",
            "\"2001:db8::1\"",
            "server[0].addresses: must list an address that can send",
        ),
        (
            "https://192.0.2.12",
            "http://192.0.2.12",
            "etcd.endpoints: has \"http://192.0.2.12:2379\"",
        ),
        (
            "endpoints",
            "user = \"mbms\"\nendpoints",
            "etcd.user: and password_file must be given together",
        ),
        (
            "endpoints",
            "lease = \"1s\"\nendpoints",
            "etcd.lease: must be 2s to 1m",
        ),
    ] {
        let (status, words) = verdict("check", sample.replace(old, new));
        assert!(status == Some(1) && words.contains(expected), "{words}");
    }
}
