//! This run of the data plane, and the terms that fence its tables.
//!
//! The terms are all that a data plane stores. If it forgot them in a restart, a deposed leader
//! could program it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Context;
use mbms_api::{Instance, Name, Refusal, RefusalCode};

const FILE_NAME: &str = "dataplane-terms.json";

pub(crate) struct Run {
    instance: Mutex<Instance>,
    standing_by: Arc<AtomicBool>,
    file: PathBuf,
}

impl Run {
    pub(crate) fn resume(
        mut instance: Instance,
        standing_by: Arc<AtomicBool>,
        state_dir: &Path,
    ) -> anyhow::Result<Self> {
        let file = state_dir.join(FILE_NAME);
        instance.terms = match fs::read(&file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => BTreeMap::new(),
            read => read
                .and_then(|json| Ok(serde_json::from_slice(&json)?))
                .with_context(|| format!("cannot read {}", file.display()))?,
        };
        let instance = Mutex::new(instance);
        Ok(Self {
            instance,
            standing_by,
            file,
        })
    }

    pub(super) fn instance(&self) -> Instance {
        let mut instance = self.lock().clone();
        instance.standing_by = self.standing_by.load(Ordering::Relaxed);
        instance
    }

    pub(super) fn set_programmed(&self) {
        self.lock().programmed = true;
    }

    /// A write without a term is that of a control process with no standby, and is not fenced.
    pub(super) fn admit(&self, table: &Name, term: Option<u64>) -> Result<(), Refusal> {
        let Some(term) = term else { return Ok(()) };
        let latest = self.lock().terms.get(table).copied().unwrap_or(0);
        if term < latest {
            let reason = format!("term {term} has been followed by term {latest}");
            return Err(Refusal::new(RefusalCode::Fenced, reason));
        }
        if term > latest {
            self.lock().terms.insert(table.clone(), term);
            // A full disk must not keep the new leader out.
            if let Err(error) = self.save() {
                tracing::error!(%error, file = %self.file.display(), "cannot store the term");
            }
        }
        Ok(())
    }

    fn save(&self) -> io::Result<()> {
        let json = serde_json::to_vec(&self.lock().terms)?;
        let draft = self.file.with_extension("new");
        let mut file = File::create(&draft)?;
        file.write_all(&json)?;
        file.sync_all()?;
        fs::rename(draft, &self.file)?;
        File::open(self.file.with_file_name("").join("."))?.sync_all()
    }

    fn lock(&self) -> MutexGuard<'_, Instance> {
        self.instance.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_earlier_term_stays_out_of_its_table_across_a_restart() {
        let folder = tempfile::tempdir().unwrap();
        let start = || Run::resume(Instance::default(), Arc::default(), folder.path()).unwrap();
        let (table, other) = ("bmsc".parse().unwrap(), "gateway".parse().unwrap());
        start().admit(&table, Some(7)).unwrap();
        let run = start();
        let refusal = run.admit(&table, Some(6)).unwrap_err();
        assert_eq!(refusal.code, RefusalCode::Fenced);
        for (table, term) in [(&table, Some(7)), (&table, None), (&other, Some(1))] {
            assert_eq!(run.admit(table, term), Ok(()));
        }
    }
}
