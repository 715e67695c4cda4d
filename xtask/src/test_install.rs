//! `cargo xtask test-install`: installs the last commit in both ways, and runs the demo of each.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::UNIX_EPOCH;

use anyhow::{Result, ensure};

use crate::install::{self, Package};
use crate::package;
use crate::shell::{self, Run, cargo, command};

const TOOLS: &[Package] = &[
    Package::new("git", "git"),
    Package::new("man-db", "man"),
    Package::new("systemd", "systemd-analyze"),
];

pub(crate) fn run() -> Result<()> {
    install::packages(TOOLS)?;
    let folder = shell::target().join("test-install");
    shell::empty_folder(&folder)?;

    let installed = cargo_install(&folder)?;
    demo(&installed)?;

    let (package, root) = (
        package::build(&installed, &folder.join("package"))?,
        folder.join("root"),
    );
    command("dpkg-deb", &["--extract"])
        .args([&package, &root])
        .run()?;
    let packaged = root.join("usr/bin/mbms");
    demo(&packaged)?;
    (command(&packaged, &["check", "--config"]).arg(root.join("etc/mbms/mbms.toml"))).run()?;
    check_help(&root)?;
    check_units(&root)?;
    eprintln!("`cargo install` and the Debian package both work.");
    Ok(())
}

/// A debug build in the usual folder shares the dependencies that the tests have built.
///
/// Cargo would take the checkout's own crates from there too, however stale. It keys them by the
/// path of their compiler wrapper, so a wrapper with a new name has them built from git.
fn cargo_install(folder: &Path) -> Result<PathBuf> {
    let wrapper = folder.join(format!("rustc-{}", UNIX_EPOCH.elapsed()?.as_millis()));
    let script = "#!/bin/sh\necho \"$CARGO_PKG_NAME\" >> \"$0.log\"\nexec \"$@\"\n";
    fs::write(&wrapper, script)?;
    fs::set_permissions(&wrapper, Permissions::from_mode(0o755))?;
    let commit = command("git", &["rev-parse", "HEAD"]).read()?;
    cargo(&["install", "--locked", "--debug", "mbms-cli", "--git"])
        .arg(format!("file://{}", shell::root().display()))
        .args(["--rev", commit.trim(), "--root"])
        .arg(folder.join("cargo"))
        .arg("--target-dir")
        .arg(shell::target())
        .env("RUSTC_WORKSPACE_WRAPPER", &wrapper)
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .env("CARGO_INCREMENTAL", "0")
        .run()?;
    let built = fs::read_to_string(wrapper.with_extension("log")).unwrap_or_default();
    ensure!(
        built.contains("mbms-cli"),
        "cargo installed an earlier build"
    );
    Ok(folder.join("cargo/bin/mbms"))
}

/// Away from the checkout, and with no other program to call on.
fn demo(program: &Path) -> Result<()> {
    let mut demo = Command::new(program);
    demo.args(["demo", "--seconds", "1"])
        .current_dir("/")
        .env_clear()
        .run()
}

fn check_help(root: &Path) -> Result<()> {
    let page = command("man", &["mbms-trace"])
        .env("MANPATH", root.join("usr/share/man"))
        .read()?;
    ensure!(
        page.contains("--drops"),
        "the manual page lacks its options:\n{page}"
    );
    let script =
        "source $1; COMP_WORDS=(mbms trac); COMP_CWORD=1; _mbms mbms trac mbms; echo $COMPREPLY";
    let mut complete = command("bash", &["-c", script, "bash"]);
    let completed = complete
        .arg(root.join("usr/share/bash-completion/completions/mbms"))
        .read()?;
    ensure!(
        completed.trim() == "trace",
        "bash completes `mbms trac` to {completed:?}"
    );
    Ok(())
}

/// systemd only warns of a key that it does not know, so any word from it is a failure.
fn check_units(root: &Path) -> Result<()> {
    let folder = root.join("usr/lib/systemd/system");
    let program = root.join("usr/bin/mbms");
    for entry in folder.read_dir()? {
        let unit = entry?.path();
        let text = fs::read_to_string(&unit)?;
        fs::write(
            &unit,
            text.replace("/usr/bin/mbms", &program.to_string_lossy()),
        )?;
    }
    let mut verify = command("systemd-analyze", &["verify", "--man=no"]);
    let output = verify
        .args(folder.read_dir()?.flatten().map(|entry| entry.path()))
        .output()?;
    let words = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success() && !words.contains("mbms-"),
        "systemd objects to the units:\n{words}"
    );
    Ok(())
}
