//! `cargo xtask lint`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use crate::install;
use crate::shell::{self, Run, cargo, command};

/// Runs every check, so that one run shows all faults.
pub(crate) fn run() -> Result<()> {
    let files = shell::files_below("")?;
    let mut checks = rust_checks(&files);
    checks.extend(portable_check());
    checks.extend(python_checks(&files)?);
    let failures: Vec<_> = (checks.iter_mut())
        .filter_map(|check| Some(format!("\n  {:#}", check.run().err()?)))
        .collect();
    ensure!(failures.is_empty(), "lint:{}", failures.concat());
    eprintln!("All {} checks passed.", checks.len());
    Ok(())
}

fn rust_checks(files: &[PathBuf]) -> Vec<Command> {
    let fuzzers = files
        .iter()
        .filter(|file| file.ends_with("fuzz/Cargo.toml"));
    // The XDP program has no test harness, and so no target but its binary.
    let mut crates = vec![
        (Path::new("Cargo.toml"), "--all-targets"),
        (Path::new("mbms-ebpf/Cargo.toml"), "--bins"),
    ];
    crates.extend(fuzzers.map(|manifest| (manifest.as_path(), "--all-targets")));

    let mut checks = Vec::new();
    for (manifest, targets) in crates {
        let mut format = cargo(&["fmt", "--all", "--check", "--manifest-path"]);
        format.arg(manifest);
        let mut clippy = cargo(&["clippy", "--workspace", targets, "--manifest-path"]);
        clippy.arg(manifest).args(["--", "--deny", "warnings"]);
        clippy.env("CARGO_TARGET_DIR", shell::target());
        // Nothing is linked, so libfuzzer-sys need not compile its C++.
        clippy.env("CUSTOM_LIBFUZZER_PATH", shell::target().join("libunused.a"));
        checks.extend([format, clippy]);
    }
    let mut doc = cargo(&["doc", "--workspace", "--no-deps"]);
    doc.env("RUSTDOCFLAGS", "--deny warnings");
    checks.push(doc);
    checks
}

/// The crates that have vector code must also build without it.
fn portable_check() -> Option<Command> {
    const TARGET: &str = "aarch64-unknown-linux-gnu";
    let installed = command("rustup", &["target", "list", "--installed"]).read();
    if !installed.is_ok_and(|targets| targets.contains(TARGET)) {
        eprintln!("Installing with rustup: {TARGET}");
        if let Err(error) = command("rustup", &["target", "add", TARGET]).run() {
            eprintln!("warning: the build for {TARGET} is not checked: {error:#}");
            return None;
        }
    }
    let mut clippy = cargo(&["clippy", "-p", "mbms-rohc", "-p", "mbms-wire"]);
    clippy.args(["--target", TARGET, "--", "--deny", "warnings"]);
    Some(clippy)
}

fn python_checks(files: &[PathBuf]) -> Result<Vec<Command>> {
    let python = install::python()?;
    let mut checks = vec![
        command(&python, &["-m", "ruff", "check", "--no-cache"]),
        command(&python, &["-m", "ruff", "format", "--no-cache", "--check"]),
    ];
    // Scripts import their neighbours, so each folder is a program of its own.
    let mut folders = BTreeMap::<_, Vec<_>>::new();
    for file in files {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        if name.ends_with(".py") && !name.starts_with("test_") {
            folders.entry(file.parent()).or_default().push(file);
        }
    }
    for scripts in folders.values() {
        let mut mypy = command(&python, &["-m", "mypy"]);
        mypy.args(scripts);
        checks.push(mypy);
    }
    Ok(checks)
}
