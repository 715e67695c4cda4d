//! The control processes as their users meet them.

mod config;
mod examples;
mod failover;
mod suites;

use std::path::{Path, PathBuf};
use std::process::Command;

const MBMS: &str = env!("CARGO_BIN_EXE_mbms");

fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../examples")
        .join(name)
}

/// Python, among the modules of `python/`.
fn python(interpreter: &Path) -> Command {
    let mut command = Command::new(interpreter);
    command.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/control/python"));
    command
        .env("MBMS", MBMS)
        .env("PYTHONDONTWRITEBYTECODE", "1");
    command
}
