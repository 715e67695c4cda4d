//! The record of what the committed object was built from.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::OBJECT;
use crate::shell::{self, Run, command};

const HEADING: &str = "# Written by `cargo xtask build-ebpf`: the toolchain, then git's file ids.";

/// The toolchain, and git's ids of the object and its sources.
#[derive(Debug)]
pub(super) struct Origin {
    pub(super) toolchain: String,
    files: BTreeMap<PathBuf, String>,
}

impl Origin {
    pub(super) fn of_checkout(toolchain: &str) -> Result<Self> {
        // mbms-wire inherits from the workspace's manifest.
        let mut paths = Vec::from([OBJECT, "Cargo.toml", "mbms-wire/Cargo.toml"].map(Into::into));
        paths.extend(shell::files_below("mbms-ebpf")?);
        paths.extend(shell::files_below("mbms-wire/src")?);
        let files = paths.into_iter().map(|path: PathBuf| {
            let id = id_of(&path)?;
            Ok((path, id))
        });
        Ok(Self {
            toolchain: toolchain.to_owned(),
            files: files.collect::<Result<_>>()?,
        })
    }

    pub(super) fn read(path: &Path) -> Result<Self> {
        let text = std::fs::read_to_string(path)?;
        let mut lines = text.lines().filter(|line| !line.starts_with('#'));
        let toolchain = lines.next().context("it is empty")?.to_owned();
        let files = lines.map(|line| {
            let (id, path) = line.split_once(' ').context("a line has no path")?;
            let mut parts = Path::new(path).components();
            let inside = parts.all(|part| matches!(part, Component::Normal(_)));
            ensure!(inside, "{path} lies outside the checkout");
            Ok((path.into(), id.to_owned()))
        });
        let files = files.collect::<Result<_>>()?;
        Ok(Self { toolchain, files })
    }

    pub(super) fn describes_object(&self) -> Result<bool> {
        Ok(self.files.get(Path::new(OBJECT)) == Some(&id_of(Path::new(OBJECT))?))
    }

    /// Lays the sources out in `folder`, taking from git's history those that have changed.
    pub(super) fn restore(&self, folder: &Path) -> Result<()> {
        if folder.exists() {
            std::fs::remove_dir_all(folder)?;
        }
        for (path, id) in &self.files {
            let present = shell::root().join(path);
            let contents = if present.exists() && id_of(path)? == *id {
                std::fs::read(present)?
            } else {
                command("git", &["cat-file", "blob", "--", id])
                    .read()?
                    .into()
            };
            super::write(&folder.join(path), &contents)?;
        }
        Ok(())
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{HEADING}\n{}", self.toolchain)?;
        (self.files.iter()).try_for_each(|(path, id)| writeln!(f, "{id} {}", path.display()))
    }
}

fn id_of(path: &Path) -> Result<String> {
    let id = command("git", &["hash-object", "--"]).arg(path).read()?;
    Ok(id.trim().to_owned())
}
