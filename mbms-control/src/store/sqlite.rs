//! The store for one host.

use std::fmt::Display;
use std::fs::{File, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rusqlite::{Connection, OpenFlags};

use super::{Change, Store, StoreError};

/// "MBMS", which tells our databases from others.
const APPLICATION_ID: u32 = 0x4d42_4d53;

/// Entry N takes a database from schema version N to N + 1. Released entries never change.
const MIGRATIONS: &[&str] =
    &["CREATE TABLE records (key TEXT PRIMARY KEY NOT NULL, value TEXT NOT NULL) STRICT"];

/// One role's database.
pub struct Sqlite {
    connection: Connection,
    path: PathBuf,
    /// Held by the one writer. The kernel releases it when that process dies.
    _lock: File,
}

fn failed<E: Display>(path: &Path) -> impl Fn(E) -> StoreError {
    |error| StoreError::Failed {
        place: path.display().to_string(),
        problem: error.to_string(),
    }
}

fn database(state_dir: &Path, role: &str) -> PathBuf {
    state_dir.join(role).with_extension("db")
}

/// State is for the owner and the owner's group. SQLite gives its other files the same mode.
fn create_private(path: &Path) -> Result<File, StoreError> {
    File::options()
        .append(true)
        .create(true)
        .mode(0o640)
        .open(path)
        .map_err(failed(path))
}

/// Takes the lock file that stands for `guarded`.
pub(crate) fn lock(file: &Path, guarded: &Path) -> Result<File, StoreError> {
    let lock = create_private(file)?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => StoreError::InUse(guarded.into()),
        TryLockError::Error(error) => failed(guarded)(error),
    })?;
    Ok(lock)
}

impl Sqlite {
    /// Opens a role's database as its only writer, and brings the schema up to date.
    pub fn open(state_dir: &Path, role: &str) -> Result<Self, StoreError> {
        let path = database(state_dir, role);
        let lock = lock(&path.with_extension("lock"), &path)?;
        create_private(&path)?;
        let mut connection = Connection::open(&path).map_err(failed(&path))?;
        let version = schema_version(&connection, &path)?;
        migrate(&mut connection, version).map_err(failed(&path))?;
        Ok(Self {
            connection,
            path,
            _lock: lock,
        })
    }

    /// What a role's database holds, beside a writer or without one. Empty if there is none.
    pub(crate) fn read(
        state_dir: &Path,
        role: &str,
    ) -> Result<Option<Vec<(String, String)>>, StoreError> {
        let path = database(state_dir, role);
        if !path.try_exists().map_err(failed(&path))? {
            return Ok(None);
        }
        let connection = Connection::open_with_flags(&path, OpenFlags::SQLITE_OPEN_READ_ONLY)
            .map_err(failed(&path))?;
        match schema_version(&connection, &path)? {
            0 => Ok(Some(Vec::new())),
            _ => records(&connection).map(Some).map_err(failed(&path)),
        }
    }
}

fn schema_version(connection: &Connection, path: &Path) -> Result<u32, StoreError> {
    let query = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema) \
                 FROM pragma_application_id, pragma_user_version";
    let (id, found, tables): (u32, u32, u32) = connection
        .query_row(query, [], |row| row.try_into())
        .map_err(failed(path))?;
    let known = MIGRATIONS.len() as u32;
    if id != APPLICATION_ID && (id, found, tables) != (0, 0, 0) {
        Err(failed(path)("this is no database of mbms"))
    } else if found > known {
        Err(StoreError::TooNew {
            path: path.into(),
            found,
            known,
        })
    } else {
        Ok(found)
    }
}

fn migrate(connection: &mut Connection, version: u32) -> rusqlite::Result<()> {
    // With a write-ahead log, readers never hold up the writer, and a commit is one fsync.
    connection.pragma_update(None, "journal_mode", "wal")?;
    connection.pragma_update(None, "synchronous", "full")?;
    for (reached, step) in (1_u32..).zip(MIGRATIONS).skip(version as usize) {
        let transaction = connection.transaction()?;
        transaction.execute_batch(step)?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", reached)?;
        transaction.commit()?;
    }
    Ok(())
}

fn records(connection: &Connection) -> rusqlite::Result<Vec<(String, String)>> {
    connection
        .prepare("SELECT key, value FROM records")?
        .query_map([], |row| row.try_into())?
        .collect()
}

fn write(connection: &mut Connection, changes: &[Change]) -> rusqlite::Result<()> {
    let transaction = connection.transaction()?;
    {
        let mut put = transaction
            .prepare("INSERT INTO records VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2")?;
        let mut delete = transaction.prepare("DELETE FROM records WHERE key = ?1")?;
        for (key, value) in changes {
            match value {
                Some(value) => put.execute([key, value])?,
                None => delete.execute([key])?,
            };
        }
    }
    transaction.commit()
}

impl Store for Sqlite {
    fn load(&mut self) -> Result<Vec<(String, String)>, StoreError> {
        records(&self.connection).map_err(failed(&self.path))
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), StoreError> {
        write(&mut self.connection, changes).map_err(failed(&self.path))
    }
}
