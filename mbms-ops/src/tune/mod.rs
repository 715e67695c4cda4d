//! Inspects a host for the data plane, and changes the settings of chosen interfaces.
//!
//! What belongs to the whole host, such as the CPU governor, is only ever advised.

mod ethtool;
mod files;
mod host;
mod interface;
mod journal;
mod netdev;
mod placement;
mod setting;
pub mod sweep;

use std::path::{Path, PathBuf};

use mbms_dataplane::Config;
use serde::Serialize;

use files::Files;
use interface::Interface;
use journal::Journal;
pub use setting::Change;

/// One thing that was looked at.
#[derive(Debug, Serialize)]
pub struct Finding {
    /// The interface that it is about; none for the host.
    pub interface: Option<String>,
    /// What was looked at.
    pub topic: &'static str,
    /// How it is.
    pub found: String,
    /// What should be done, if anything.
    pub advice: Option<String>,
    /// The part of that which [`Tuner::apply`] does.
    pub changes: Vec<Change>,
}

impl Finding {
    fn new(topic: &'static str, found: impl Into<String>) -> Self {
        Self {
            interface: None,
            topic,
            found: found.into(),
            advice: None,
            changes: Vec::new(),
        }
    }

    fn advise_if(self, is_needed: bool, advice: impl Into<String>) -> Self {
        Self {
            advice: is_needed.then(|| advice.into()),
            ..self
        }
    }

    /// Advises `changes`, if there are any, for this reason.
    fn change(self, changes: impl IntoIterator<Item = Change>, reason: &str) -> Self {
        let changes: Vec<_> = changes.into_iter().collect();
        Self {
            advice: (!changes.is_empty()).then(|| reason.into()),
            changes,
            ..self
        }
    }
}

/// A change that was tried.
#[derive(Debug, Serialize)]
pub struct Attempt {
    /// The change.
    #[serde(flatten)]
    pub change: Change,
    /// Why it failed, if it did.
    pub error: Option<String>,
}

/// A host, and the data plane that is to run on it.
pub struct Tuner {
    files: Files,
    config: Config,
}

impl Tuner {
    /// `root` holds `sys` and `proc`.
    pub fn new(root: PathBuf, config: Config) -> Self {
        Self {
            files: Files(root),
            config,
        }
    }

    /// The names of the interfaces that have a device behind them.
    pub fn physical_interfaces(&self) -> Vec<String> {
        let mut names = self.files.list("sys/class/net");
        names.retain(|name| {
            self.files
                .path(format!("sys/class/net/{name}/device"))
                .exists()
        });
        names
    }

    /// Looks at these interfaces and at the host. It changes nothing.
    pub fn inspect(&self, names: &[String]) -> anyhow::Result<Vec<Finding>> {
        let interfaces = self.open(names)?;
        let mut findings: Vec<_> = interfaces.iter().flat_map(Interface::findings).collect();
        let lent = interfaces.iter().map(Interface::frames_lent);
        findings.extend(host::findings(
            &self.files,
            &self.config,
            &lent.collect::<Vec<_>>(),
        ));
        Ok(findings)
    }

    /// Makes the advised changes to these interfaces, and notes in `journal` what they replace.
    pub fn apply(&self, names: &[String], journal: &Path) -> anyhow::Result<Vec<Attempt>> {
        let (interfaces, mut journal) = (self.open(names)?, Journal::open(journal)?);
        let mut attempts = Vec::new();
        for interface in &interfaces {
            // Each step looks anew, since a change of queues also changes RSS and interrupts.
            for step in Interface::STEPS {
                for change in step(interface).changes {
                    let is_first = journal.note(interface.identity(), &change)?;
                    let attempt = change.attempt(&self.files);
                    if is_first && attempt.error.is_some() {
                        journal.forget(interface.identity(), &attempt.change)?;
                    }
                    attempts.push(attempt);
                }
            }
        }
        Ok(attempts)
    }

    /// Undoes what `journal` holds for these interfaces, or for all if none is named.
    pub fn revert(&self, names: &[String], journal: &Path) -> anyhow::Result<Vec<Attempt>> {
        let mut journal = Journal::open(journal)?;
        self.open(names)?;
        let mut attempts = Vec::new();
        for (identity, change) in journal.latest_first() {
            let is_meant = names.is_empty() || names.contains(&change.interface);
            // Another interface of that name, here or in another namespace, was never changed.
            let present = Interface::open(&change.interface, &self.files, &self.config);
            if is_meant && present.is_ok_and(|interface| interface.identity() == identity) {
                let attempt = change.reversed().attempt(&self.files);
                if attempt.error.is_none() {
                    journal.forget(identity, &change)?;
                }
                attempts.push(attempt);
            }
        }
        Ok(attempts)
    }

    fn open(&self, names: &[String]) -> anyhow::Result<Vec<Interface<'_>>> {
        let open = |name: &String| Interface::open(name, &self.files, &self.config);
        names.iter().map(open).collect()
    }
}
