//! A file that appears whole or not at all.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

/// Whether two paths lead to one file, by whatever links.
pub fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    identity(one).is_some_and(|file| identity(other) == Some(file))
}

/// A file that takes its name only on [`commit`](Self::commit). Until then an earlier file of that
/// name is untouched, and a drop leaves nothing. Pipes and devices are written directly.
#[derive(Debug)]
pub struct Output {
    file: File,
    rename: Option<(TempPath, PathBuf)>,
}

impl Output {
    /// Begins the file that is to become `path`.
    pub fn create(path: &Path) -> io::Result<Self> {
        let earlier = path.metadata().ok();
        if earlier.is_some() {
            // Renaming would otherwise get round the file's own permissions.
            let file = File::options().write(true).open(path)?;
            if !file.metadata()?.is_file() {
                return Ok(Self { file, rename: None });
            }
        }
        // Through a symbolic link it is the link's target that is replaced.
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let folder = path.parent().ok_or(io::ErrorKind::IsADirectory)?;
        // So that a missing folder is reported without the temporary name.
        folder.metadata()?;
        let (file, temporary) = tempfile::Builder::new()
            .prefix(".mbms-")
            .suffix(".partial")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder)?
            .into_parts();
        if let Some(earlier) = earlier {
            file.set_permissions(earlier.permissions())?;
        }
        let rename = Some((temporary, path));
        Ok(Self { file, rename })
    }

    /// Gives the file its name.
    pub fn commit(self) -> io::Result<()> {
        if let Some((temporary, path)) = self.rename {
            self.file.sync_all()?;
            temporary.persist(path)?;
        }
        Ok(())
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
