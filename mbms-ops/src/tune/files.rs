//! Reading sysfs and procfs.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

pub(super) type Cpus = BTreeSet<usize>;

/// The folder that holds `sys` and `proc`.
pub(super) struct Files(pub(super) PathBuf);

impl Files {
    pub(super) fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.0.join(path)
    }

    pub(super) fn read(&self, path: impl AsRef<Path>) -> Option<String> {
        Some(std::fs::read_to_string(self.path(path)).ok()?.trim().into())
    }

    /// The words after `key`, on the line that begins with it.
    pub(super) fn field(&self, path: &str, key: &str) -> Option<Vec<String>> {
        let text = self.read(path)?;
        let rest = text.lines().find_map(|line| line.strip_prefix(key))?;
        Some(rest.split_whitespace().map(String::from).collect())
    }

    /// The sorted names in a folder.
    pub(super) fn list(&self, folder: impl AsRef<Path>) -> Vec<String> {
        let entries = self.path(folder).read_dir().into_iter().flatten().flatten();
        let mut names: Vec<_> =
            (entries.filter_map(|it| it.file_name().into_string().ok())).collect();
        names.sort();
        names
    }

    pub(super) fn online_cpus(&self) -> Cpus {
        parse_cpus(
            &self
                .read("sys/devices/system/cpu/online")
                .unwrap_or_default(),
        )
    }

    /// As the data plane chooses them.
    pub(super) fn worker_cpus(&self, config: &mbms_dataplane::Config) -> Cpus {
        match config.cpus.is_empty() {
            true => (self.online_cpus().into_iter().rev().take(config.workers)).collect(),
            false => config.cpus.iter().copied().collect(),
        }
    }
}

/// Reads a list such as `0-3,8`.
pub(super) fn parse_cpus(text: &str) -> Cpus {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(usize::from(first.parse::<u16>().ok()?)..=last.parse::<u16>().ok()?.into())
    };
    text.split(',').filter_map(range).flatten().collect()
}

/// Writes such a list.
pub(super) fn format_cpus(cpus: &Cpus) -> String {
    let cpus = Vec::from_iter(cpus);
    let runs = cpus
        .chunk_by(|&one, &next| one + 1 == *next)
        .map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
    runs.collect::<Vec<_>>().join(",")
}
