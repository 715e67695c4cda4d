//! The capabilities that the AF_XDP back end needs.

use anyhow::Context;
use nix::errno::Errno;

const SYS_ADMIN: u64 = 1 << 21;
/// Each with its bit, and that of a wider one which also serves.
const NEEDED: [(&str, u64); 4] = [
    ("CAP_BPF", 1 << 39 | SYS_ADMIN),
    ("CAP_PERFMON", 1 << 38 | SYS_ADMIN),
    ("CAP_NET_ADMIN", 1 << 12),
    ("CAP_NET_RAW", 1 << 13),
];

pub(super) const RULE: &str =
    "AF_XDP needs root, or CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN and CAP_NET_RAW";

/// Asks ahead, since the kernel does not say what is missing, and without CAP_PERFMON refuses the
/// program as it does a faulty one.
pub(super) fn require() -> anyhow::Result<()> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held = effective.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    let missing = NEEDED
        .iter()
        .filter(|(_, bits)| held.is_some_and(|held| held & bits == 0));
    let missing: Vec<_> = missing.map(|&(name, _)| name).collect();
    if missing.is_empty() {
        return Ok(());
    }
    Err(std::io::Error::from(Errno::EPERM)).context(format!(
        "{RULE}, and this process lacks {}; grant that with AmbientCapabilities= in its systemd \
         unit, or with setpriv --ambient-caps",
        missing.join(", ")
    ))
}
