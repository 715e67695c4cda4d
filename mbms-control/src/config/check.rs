//! The second pass over a section: settings against their limits and each other.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use humantime::format_duration;
use mbms_tls::{Tls, TlsFiles};

/// A setting has a value that the process cannot run with.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{key} {problem}")]
#[non_exhaustive]
pub struct InvalidSetting {
    /// The key's whole path, such as `control.server[1].host`.
    pub key: String,
    /// What is wrong with it.
    pub problem: String,
}

/// The outcome of a check.
pub type Checked = Result<(), InvalidSetting>;

/// The table whose keys are being checked.
pub struct At(String);

impl At {
    /// A table at the top of the file.
    pub fn section(name: &str) -> Self {
        Self(name.into())
    }

    /// A table within this one.
    pub fn table(&self, key: &str) -> Self {
        Self(format!("{}.{key}", self.0))
    }

    /// One of a list of tables.
    pub fn entry(&self, key: &str, index: usize) -> Self {
        Self(format!("{}.{key}[{index}]", self.0))
    }

    /// What is wrong with `key`.
    pub fn invalid(&self, key: &str, problem: impl Display) -> InvalidSetting {
        InvalidSetting {
            key: self.table(key).0,
            problem: problem.to_string(),
        }
    }

    /// Fails unless the rule holds.
    pub fn require(&self, holds: bool, key: &str, problem: impl Display) -> Checked {
        if holds {
            Ok(())
        } else {
            Err(self.invalid(key, problem))
        }
    }

    /// Fails unless the time lies in the range.
    pub fn within(&self, key: &str, value: Duration, range: RangeInclusive<Duration>) -> Checked {
        let (least, most) = (
            format_duration(*range.start()),
            format_duration(*range.end()),
        );
        self.require(
            range.contains(&value),
            key,
            format_args!("must be {least} to {most}"),
        )
    }

    /// Fails for a group, or for no address in particular.
    pub fn host_address(&self, key: &str, address: IpAddr) -> Checked {
        self.require(is_host(address), key, "must be the address of one host")
    }

    /// Reads the files of this table's `tls`.
    pub fn tls(&self, files: &TlsFiles) -> Result<Tls, InvalidSetting> {
        let blame = |(key, error)| {
            self.table("tls")
                .invalid(key, format_args!("cannot be used: {error}"))
        };
        files.load().map_err(blame)
    }

    /// Fails unless `name` can be a Diameter identity.
    pub fn identity(&self, key: &str, name: &str) -> Checked {
        let allowed = |octet: u8| octet.is_ascii_alphanumeric() || b".-_".contains(&octet);
        let valid = (1..=255).contains(&name.len()) && name.bytes().all(allowed);
        self.require(valid, key, "must be a domain name")
    }
}

fn is_host(address: IpAddr) -> bool {
    !address.is_unspecified() && !address.is_multicast() && address == address.to_canonical()
}
