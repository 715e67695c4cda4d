//! The commands that run release builds: `demo`, `tune`, `bench` and `profile`.

use std::ffi::OsString;
use std::fs::File;
use std::process::Command;

use anyhow::Result;

use crate::install::{self, Package, Tool};
use crate::shell::{self, Run, cargo, command};

const INFERNO: Tool = Tool {
    name: "inferno",
    version: "0.12.8",
    program: "inferno-flamegraph",
    options: &["--debug"],
};

/// `bench` starts the `mbms` that lies beside it.
const BUILD_BOTH: &[&str] = &["build", "--release", "-p", "mbms-cli", "-p", "bench"];

pub(crate) fn mbms(subcommand: &str, arguments: &[OsString]) -> Result<()> {
    cargo(&["build", "--release", "-p", "mbms-cli"]).run()?;
    // Not `command`: paths among the arguments are relative to where the user stands.
    let mut mbms = Command::new(shell::target().join("release/mbms"));
    mbms.arg(subcommand).args(arguments).take_over()
}

pub(crate) fn run(arguments: &[OsString]) -> Result<()> {
    cargo(BUILD_BOTH).run()?;
    let mut bench = Command::new(shell::target().join("release/bench"));
    bench.args(arguments).take_over()
}

pub(crate) fn profile(arguments: &[OsString]) -> Result<()> {
    install::packages(&[Package::new("linux-perf", "perf")])?;
    let inferno = INFERNO.install(&[])?;

    // A folder of its own, so that the flags do not make the benchmarks' build stale.
    let folder = shell::target().join("profile");
    let flags = std::env::var("RUSTFLAGS").unwrap_or_default();
    cargo(BUILD_BOTH)
        .env("CARGO_TARGET_DIR", &folder)
        .env("CARGO_PROFILE_RELEASE_DEBUG", "line-tables-only")
        .env("RUSTFLAGS", flags + " -C force-frame-pointers=yes")
        .run()?;

    let [samples, stacks, folded, graph] =
        ["perf.data", "perf.txt", "perf.folded", "flamegraph.svg"].map(|name| folder.join(name));
    command("perf", &["record", "--freq=997", "-g", "--output"])
        .arg(&samples)
        .arg(folder.join("release/bench"))
        .args(arguments)
        .run()?;
    for (mut stage, input, output) in [
        (command("perf", &["script", "--input"]), &samples, &stacks),
        (
            command(inferno.join("inferno-collapse-perf"), &[]),
            &stacks,
            &folded,
        ),
        (command(inferno.join(INFERNO.program), &[]), &folded, &graph),
    ] {
        stage.arg(input).stdout(File::create(output)?).run()?;
    }
    shell::say(graph.display());
    Ok(())
}
