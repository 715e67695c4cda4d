//! Finding places and running programs.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// The checkout.
pub(crate) fn root() -> PathBuf {
    // Cargo sets it at run time too, which stays right after the checkout has moved.
    let xtask = std::env::var_os("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").into());
    Path::new(&xtask).parent().unwrap_or(Path::new(".")).into()
}

/// Cargo's build folder.
pub(crate) fn target() -> PathBuf {
    let chosen = std::env::var_os("CARGO_TARGET_DIR");
    let chosen = chosen.and_then(|folder| std::path::absolute(folder).ok());
    chosen.unwrap_or_else(|| root().join("target"))
}

/// Makes a folder, or empties it.
pub(crate) fn empty_folder(folder: &Path) -> Result<()> {
    let removed = if folder.exists() {
        std::fs::remove_dir_all(folder)
    } else {
        Ok(())
    };
    (removed.and_then(|()| std::fs::create_dir_all(folder)))
        .with_context(|| format!("cannot empty {}", folder.display()))
}

pub(crate) fn is_root() -> bool {
    std::fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0)
}

/// `PATH` with `first` in front, and the administrator's folders that a user's `PATH` lacks.
pub(crate) fn path_with(first: &[PathBuf]) -> OsString {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = (first.iter().cloned())
        .chain(std::env::split_paths(&path))
        .chain(["/usr/sbin".into(), "/sbin".into()]);
    std::env::join_paths(folders).unwrap_or(path)
}

/// Where a program is. An absolute path stands for itself.
pub(crate) fn which(program: &str) -> Option<PathBuf> {
    std::env::split_paths(&path_with(&[]))
        .map(|folder| folder.join(program))
        .find(|candidate| candidate.exists())
}

/// A command that runs in the checkout.
pub(crate) fn command(program: impl AsRef<OsStr>, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments).current_dir(root());
    command.env("PATH", path_with(&[]));
    // What Cargo told this program about its own package would make build scripts that watch these
    // variables run again, and their dependents rebuild, at every switch between cargo and xtask.
    for (name, _) in std::env::vars_os() {
        let is_ours = |prefix| name.to_string_lossy().starts_with(prefix);
        if is_ours("CARGO_PKG_") || is_ours("CARGO_MANIFEST_") {
            command.env_remove(name);
        }
    }
    command
}

pub(crate) fn cargo(arguments: &[&str]) -> Command {
    let cargo = std::env::var_os("CARGO").unwrap_or("cargo".into());
    command(cargo, arguments)
}

/// Writes a line to standard output, which may be closed.
pub(crate) fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

/// Ways to run a command whose failure is an error that names it.
pub(crate) trait Run {
    fn run(&mut self) -> Result<()>;
    /// Its standard output.
    fn read(&mut self) -> Result<String>;
    /// Replaces this process, so that signals and the exit status are the command's own.
    fn take_over(&mut self) -> Result<()>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status = self.status().with_context(|| cannot_run(self))?;
        ensure!(status.success(), "`{}` failed ({status})", describe(self));
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stderr(Stdio::inherit()).output();
        let output = output.with_context(|| cannot_run(self))?;
        let status = output.status;
        ensure!(status.success(), "`{}` failed ({status})", describe(self));
        Ok(String::from_utf8(output.stdout)?)
    }

    fn take_over(&mut self) -> Result<()> {
        Err(self.exec()).with_context(|| cannot_run(self))
    }
}

fn cannot_run(command: &Command) -> String {
    format!("cannot run {}", command.get_program().display())
}

fn describe(command: &Command) -> String {
    let program = Path::new(command.get_program()).file_name();
    let words = program.into_iter().chain(command.get_args());
    let words: Vec<_> = words.map(OsStr::to_string_lossy).collect();
    words.join(" ")
}

/// The files below a folder of the checkout, relative to the checkout and sorted, without hidden
/// ones and build output.
pub(crate) fn files_below(folder: &str) -> Result<Vec<PathBuf>> {
    let (mut files, mut folders) = (Vec::new(), vec![PathBuf::from(folder)]);
    while let Some(folder) = folders.pop() {
        let entries = root().join(&folder).read_dir();
        for entry in entries.with_context(|| format!("cannot list {}", folder.display()))? {
            let entry = entry?;
            let name = entry.file_name();
            if name == "target" || name.as_encoded_bytes().starts_with(b".") {
                continue;
            }
            match entry.file_type()?.is_dir() {
                true => folders.push(folder.join(name)),
                false => files.push(folder.join(name)),
            }
        }
    }
    files.sort();
    Ok(files)
}
