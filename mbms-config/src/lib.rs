//! Reads a TOML file in any form that an editor may save it in. Every error names the file, the
//! line and the key, also those that the caller finds later.

#![forbid(unsafe_code)]

mod encoding;
mod keys;
mod wording;

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

pub use encoding::decode;

/// The largest file that is read.
const MAX_LEN: u64 = 16 << 20;

/// What is wrong with a file, and where.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct Error {
    file: PathBuf,
    line: Option<usize>,
    key: Option<String>,
    problem: String,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        self.line.iter().try_for_each(|line| write!(f, ":{line}"))?;
        self.key.iter().try_for_each(|key| write!(f, ": {key}"))?;
        write!(f, ": {}", self.problem)
    }
}

/// The text of a configuration file.
#[derive(Debug, Clone)]
pub struct Source {
    file: PathBuf,
    text: String,
}

impl Source {
    /// Reads UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends.
    pub fn read(file: &Path) -> Result<Self, Error> {
        let error = |line, problem| Error {
            file: file.into(),
            line,
            key: None,
            problem,
        };
        let mut octets = Vec::new();
        std::fs::File::open(file)
            .and_then(|opened| opened.take(MAX_LEN + 1).read_to_end(&mut octets))
            .map_err(|cause| error(None, cause.to_string()))?;
        if octets.len() as u64 > MAX_LEN {
            return Err(error(None, format!("is larger than {} MiB", MAX_LEN >> 20)));
        }
        let text = encoding::decode(&octets).map_err(|line| {
            error(
                Some(line),
                "is neither UTF-8 nor UTF-16; save the file as UTF-8".into(),
            )
        })?;
        Ok(Self {
            file: file.into(),
            text,
        })
    }

    /// The file's content as a `T`.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        toml::from_str(&self.text).map_err(|cause| {
            let offset = cause.span().map_or(0, |span| span.start);
            let at_top = cause
                .span()
                .is_none_or(|span| span.is_empty() && span.start == 0);
            let mut key = keys::at(&self.text, offset).filter(|_| !at_top);
            let (missing, mut problem) = wording::reword(cause.message());
            let line = self.text.lines().nth(self.line(offset) - 1);
            problem.extend(line.and_then(wording::look_alike));
            if let Some(missing) = missing {
                key = Some(key.map_or(missing.into(), |table| format!("{table}.{missing}")));
            }
            Error {
                file: self.file.clone(),
                line: Some(self.line(offset)),
                key,
                problem,
            }
        })
    }

    /// An error about `key`, written as in `table.list[0].key`. If the file leaves the key out,
    /// the line is that of the nearest table around it.
    pub fn blame(&self, key: &str, problem: impl fmt::Display) -> Error {
        let line = keys::find(&self.text, key).map(|offset| self.line(offset));
        Error {
            file: self.file.clone(),
            line,
            key: Some(key.into()),
            problem: problem.to_string(),
        }
    }

    fn line(&self, offset: usize) -> usize {
        1 + self
            .text
            .bytes()
            .take(offset)
            .filter(|octet| *octet == b'\n')
            .count()
    }
}
