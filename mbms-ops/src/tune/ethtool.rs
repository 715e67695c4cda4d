//! Runs `ethtool`, so that the commands that are advised are the very ones that are applied.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::process::Command;

use anyhow::{anyhow, ensure};

/// A user's `PATH` often lacks the administrator's folders.
const PLACES: [&str; 3] = ["ethtool", "/usr/sbin/ethtool", "/sbin/ethtool"];

pub(super) fn run(arguments: &[&str]) -> anyhow::Result<String> {
    let outputs = PLACES
        .iter()
        .map(|program| Command::new(program).args(arguments).output());
    let mut present = outputs.filter(|it| {
        !it.as_ref()
            .is_err_and(|it| it.kind() == ErrorKind::NotFound)
    });
    let output = (present.next())
        .ok_or_else(|| anyhow!("ethtool is not installed; on Debian: apt-get install ethtool"))??;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{}",
        complaint.trim().replace('\n', "; ")
    );
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// The `Key: value` lines of an answer, with the keys in lower case.
#[derive(Default)]
pub(super) struct Fields(BTreeMap<String, String>);

impl Fields {
    fn parse(text: &str) -> Self {
        let pairs = text.lines().filter_map(|line| line.split_once(':'));
        Self((pairs.map(|(key, value)| (key.trim().to_lowercase(), value.trim().into()))).collect())
    }

    /// Empty if the driver does not answer.
    pub(super) fn query(option: &str, interface: &str) -> Self {
        Self::parse(&run(&[option, interface]).unwrap_or_default())
    }

    /// The maximums and the present values of channels or rings.
    pub(super) fn limits(option: &str, interface: &str) -> (Self, Self) {
        let text = run(&[option, interface]).unwrap_or_default();
        let (most, now) = text
            .split_once("Current hardware settings:")
            .unwrap_or_default();
        (Self::parse(most), Self::parse(now))
    }

    pub(super) fn text(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    /// 0 for what does not apply.
    pub(super) fn number(&self, key: &str) -> u32 {
        self.text(key)
            .and_then(|text| text.parse().ok())
            .unwrap_or(0)
    }
}

/// The fields that RSS hashes for `udp4` or `udp6`, in the letters that set them.
pub(super) fn hashed_fields(interface: &str, protocol: &str) -> Option<String> {
    const LETTERS: [(&str, char); 7] = [
        ("L2DA", 'm'),
        ("VLAN tag", 'v'),
        ("L3 proto", 't'),
        ("IP SA", 's'),
        ("IP DA", 'd'),
        ("L4 bytes 0 & 1", 'f'),
        ("L4 bytes 2 & 3", 'n'),
    ];
    let text = run(&["-n", interface, "rx-flow-hash", protocol]).ok()?;
    let present = LETTERS.iter().filter(|(name, _)| text.contains(name));
    Some(present.map(|(_, letter)| letter).collect()).filter(|letters: &String| !letters.is_empty())
}
