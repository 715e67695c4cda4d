//! `cargo xtask test`.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};

use crate::install::{self, Package};
use crate::shell::cargo;

const TOOLS: &[Package] = &[
    Package::new("tshark", "tshark"),
    Package::new("iproute2", "ip"),
    Package::new("ethtool", "ethtool"),
    Package::new("nftables", "nft"),
    Package::new("prometheus", "promtool"),
    Package::new("tmux", "tmux"),
    Package::new("openssl", "openssl"),
    Package::new("curl", "curl"),
    Package::new("sip-tester", "sipp"),
    Package::new("libsrtp2-1", "/usr/share/doc/libsrtp2-1/copyright"),
    Package::new("etcd-server", "etcd"),
    Package::new("keepalived", "keepalived"),
    Package::new("freediameterd", "freeDiameterd"),
    Package::new(
        "freediameter-extensions",
        "/usr/lib/freeDiameter/acl_wl.fdx",
    ),
];

/// How `mbms_lab::require` begins the line for a skipped test.
const SKIPPED: &str = "SKIPPED: ";

pub(crate) fn run(arguments: &[OsString]) -> Result<()> {
    let mut test = cargo(&["test", "--no-fail-fast"]);
    test.args(arguments);
    // The tests that need what cannot be installed skip themselves, or fail under CI.
    if let Err(error) = install::packages(TOOLS) {
        eprintln!("warning: {error:#}");
    }
    match install::python() {
        Ok(python) => _ = test.env("MBMS_PYTHON", python),
        Err(error) => eprintln!("warning: {error:#}"),
    }

    let mut child = (test.stderr(Stdio::piped()).spawn()).context("cannot run cargo")?;
    let mut skipped = Vec::new();
    for line in BufReader::new(child.stderr.take().context("no pipe")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned();
        let _ = writeln!(std::io::stderr(), "{line}");
        skipped.extend(line.strip_prefix(SKIPPED).map(str::to_owned));
    }
    let status = child.wait()?;

    skipped.sort();
    match skipped.len() {
        0 => eprintln!("No test skipped itself."),
        count => eprintln!("Skipped, though counted as passed above: {count}"),
    }
    for line in skipped {
        eprintln!("  {line}");
    }
    ensure!(status.success(), "the tests failed ({status})");
    Ok(())
}
