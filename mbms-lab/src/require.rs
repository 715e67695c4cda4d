//! The one way for a test to skip itself.
//!
//! A skip writes a line that starts with `SKIPPED:` to standard error, past the test harness's
//! capture. Where the variable `CI` is set, the test fails instead.
//!
//! ```no_run
//! if !mbms_lab::require::root() || !mbms_lab::require::tool("tshark") {
//!     return;
//! }
//! ```

use std::io::Write;
use std::panic::Location;
use std::path::PathBuf;

/// Skips the calling test for this reason. The caller then returns.
///
/// # Panics
/// If `CI` is set.
#[track_caller]
pub fn skip(reason: &str) {
    let thread = std::thread::current();
    let test = match thread.name() {
        Some(name) if name != "main" => name.to_owned(),
        _ => Location::caller().to_string(),
    };
    let in_ci = std::env::var_os("CI").is_some_and(|value| !value.is_empty());
    assert!(!in_ci, "{test} {reason}, and CI may skip nothing");
    let _ = std::io::stderr().write_all(format!("SKIPPED: {test}: {reason}\n").as_bytes());
}

#[track_caller]
fn met(condition: bool, otherwise: &str) -> bool {
    if !condition {
        skip(otherwise);
    }
    condition
}

/// Whether the test runs as root; skips it if not.
#[must_use]
#[track_caller]
pub fn root() -> bool {
    met(nix::unistd::geteuid().is_root(), "needs root")
}

/// Whether a program is on `PATH`; skips the test if not.
#[must_use]
#[track_caller]
pub fn tool(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).any(|folder| folder.join(program).is_file());
    let reason = format!("needs {program}, which `cargo xtask test` installs");
    met(found, &reason)
}

/// The file or folder that an environment variable names; skips the test if there is none.
#[must_use]
#[track_caller]
pub fn path_in(variable: &str) -> Option<PathBuf> {
    let path = PathBuf::from(std::env::var_os(variable).unwrap_or_default());
    let reason = format!("needs {variable} to name a path that exists");
    met(path.exists(), &reason).then_some(path)
}

/// The Python that has python-diameter, which `cargo xtask test` passes as `MBMS_PYTHON`; skips
/// the test if there is none.
#[must_use]
#[track_caller]
pub fn python() -> Option<PathBuf> {
    path_in("MBMS_PYTHON")
}
