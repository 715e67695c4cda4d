//! `mbms tune`, on veth in a namespace of ours, with a made-up sysfs and procfs.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use mbms_lab::{Namespace, Veth, require};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

/// Answers for `nic0` as a NIC's driver would, and notes what it is told to change.
const FAKE_ETHTOOL: &str = r#"#!/bin/sh
limits() { printf 'Pre-set maximums:\n%b\nCurrent hardware settings:\n%b\n' "$1" "$2"; }
case "$1" in
    -i) echo 'driver: ice' ;;
    -l) limits 'RX:\t\tn/a\nCombined:\t64' 'RX:\t\tn/a\nCombined:\t8' ;;
    -g) limits 'RX:\t\t1024\nRX Mini:\tn/a\nTX:\t\t8160' 'RX:\t\t512\nTX:\t\t4096' ;;
    -n) printf 'UDP over IP flows use these fields for computing Hash flow key:\nIP SA\nIP DA\n' ;;
    -k) printf 'large-receive-offload: on\nrx-vlan-filter: on\nrx-gro-hw: on [fixed]\n' ;;
    -K) [ "$3" != lro ] || { echo 'Operation not supported' >&2; exit 1; }; echo "$@" >> told ;;
    -[A-Z]) echo "$@" >> told ;;
esac
"#;

const CONFIG: &str = "
[dataplane]
workers = 2
xdp = { interfaces = ['nic0'], busy_poll = true, vlans = { nic0 = 7 } }";

/// Two NUMA nodes, with `nic0` and `nic1` on the first.
struct Host {
    namespace: Namespace,
    folder: TempDir,
}

impl Host {
    fn new() -> Option<Self> {
        if !require::root() || !require::tool("ethtool") {
            return None;
        }
        let host = Self {
            namespace: Namespace::new().unwrap(),
            folder: TempDir::new().unwrap(),
        };
        let ends = ((&host.namespace, "nic0"), (&host.namespace, "nic1"));
        let (first, second) = Veth::new()
            .checksum_offload()
            .connect(ends.0, ends.1)
            .unwrap();
        for (link, irqs) in [(first, [40, 41]), (second, [50, 51])] {
            let mac = link.mac().unwrap().map(|octet| format!("{octet:02x}"));
            let own = |name: &str, text: &str| {
                host.write(&format!("root/sys/class/net/{}/{name}", link.name()), text)
            };
            own("ifindex", &link.index().to_string());
            own("address", &mac.join(":"));
            own("device/local_cpulist", "0-3");
            own("napi_defer_hard_irqs", "0");
            own("gro_flush_timeout", "0");
            for (irq, cpus) in irqs.into_iter().zip(["0-7", "2"]) {
                own(&format!("device/msi_irqs/{irq}"), "msix");
                host.write(&format!("root/proc/irq/{irq}/smp_affinity_list"), cpus);
            }
        }
        for (path, text) in [
            ("sys/devices/system/cpu/online", "0-7"),
            (
                "sys/devices/system/cpu/cpu7/cpufreq/scaling_governor",
                "powersave",
            ),
            (
                "proc/meminfo",
                "HugePages_Total: 3\nHugePages_Free: 1\nHugepagesize: 2048 kB",
            ),
            (
                "proc/self/limits",
                "Max locked memory  8388608  8388608  bytes",
            ),
            ("proc/77/comm", "irqbalance"),
        ] {
            host.write(&format!("root/{path}"), text);
        }
        host.write("mbms.toml", CONFIG);
        Some(host)
    }

    fn write(&self, path: &str, text: &str) {
        let path = self.folder.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    fn tune(&self, arguments: &str) -> Command {
        let arguments = format!("tune --root root --journal journal {arguments}");
        let mut command = mbms(self.folder.path(), &arguments);
        let path = format!(
            "{}/bin:{}",
            self.folder.path().display(),
            std::env::var("PATH").unwrap()
        );
        command.env("PATH", path);
        command
    }

    fn succeed(&self, command: Command) -> String {
        self.namespace.run(|| succeed(command))
    }

    /// Every file's text, and each interface's offloads.
    fn settings(&self) -> BTreeMap<PathBuf, String> {
        let mut settings = BTreeMap::new();
        let root = self.folder.path().join("root");
        let mut paths = vec![root.clone()];
        while let Some(path) = paths.pop() {
            match path.read_dir() {
                Ok(entries) => paths.extend(entries.map(|entry| entry.unwrap().path())),
                Err(_) => {
                    _ = settings.insert(
                        path.strip_prefix(&root).unwrap().into(),
                        fs::read_to_string(&path).unwrap(),
                    )
                }
            }
        }
        for name in ["nic0", "nic1"] {
            let mut command = Command::new("ethtool");
            command.args(["-k", name]);
            settings.insert(name.into(), self.succeed(command));
        }
        settings
    }
}

#[test]
fn each_finding_comes_with_its_advice_and_nothing_changes() {
    let Some(host) = Host::new() else { return };
    let before = host.settings();
    let text = host.succeed(host.tune("--config mbms.toml"));
    for words in [
        "veth: native XDP, no zero-copy",
        "$ ethtool -K nic0 tx-checksum-ip-generic off",
        "dataplane.cpus = [2, 3]",
        "$ echo 0 > /proc/irq/40/smp_affinity_list",
        "$ echo 2 > /sys/class/net/nic0/napi_defer_hard_irqs",
        "sysctl vm.nr_hugepages=15",
        "LimitMEMLOCK=infinity",
        "cpupower -c 6-7 frequency-set -g performance",
        "IRQBALANCE_BANNED_CPULIST",
        " clock  ",
    ] {
        assert!(text.contains(words), "{words}:\n{text}");
    }
    assert!(!text.contains("nic1") && !text.contains("irq/41"), "{text}");
    host.namespace.run(|| {
        assert_fails(host.tune("--apply"), 2, "only the interfaces that you name");
        assert_fails(
            host.tune("--apply nic0 nic9"),
            1,
            "no interface named \"nic9\"",
        );
    });
    assert_eq!(host.settings(), before);
}

#[test]
fn apply_touches_only_the_named_interface_and_revert_undoes_it() {
    let Some(host) = Host::new() else { return };
    let before = host.settings();
    host.succeed(host.tune("--config mbms.toml --apply"));
    let after = host.settings();
    let changed = after.keys().filter(|&key| after[key] != before[key]);
    let expected = [
        "nic0",
        "proc/irq/40/smp_affinity_list",
        "sys/class/net/nic0/gro_flush_timeout",
        "sys/class/net/nic0/napi_defer_hard_irqs",
    ];
    assert_eq!(Vec::from_iter(changed), expected.map(Path::new));
    assert!(after[Path::new("nic0")].contains("tx-checksum-ip-generic: off"));
    assert_eq!(
        host.succeed(host.tune("--config mbms.toml --apply")),
        "nothing to change\n"
    );

    // A second change of one setting must not replace its first value in the journal.
    host.write("mbms.toml", &format!("{CONFIG}\ncpus = [0, 1]"));
    assert!(
        host.succeed(host.tune("--config mbms.toml --apply"))
            .contains("irq/40")
    );
    assert_eq!(
        host.succeed(host.tune("--revert nic1")),
        "nothing to undo\n"
    );
    host.succeed(host.tune("--revert"));
    assert_eq!(host.settings(), before);
    assert_eq!(host.succeed(host.tune("--revert")), "nothing to undo\n");
}

#[test]
fn the_sysfs_of_another_namespace_is_left_alone() {
    let Some(host) = Host::new() else { return };
    host.write("root/sys/class/net/nic0/address", "02:00:00:00:00:01");
    let done = host.succeed(host.tune("--config mbms.toml --apply"));
    assert_eq!(done, "done    ethtool -K nic0 tx-checksum-ip-generic off\n");
}

#[test]
fn queues_rss_and_rings_are_set_and_a_refusal_stops_nothing_else() {
    let Some(host) = Host::new() else { return };
    host.write("ethtool.sh", FAKE_ETHTOOL);
    // By another process: a file that we held open for writing might be too busy to run.
    let mut install = Command::new("install");
    install
        .current_dir(host.folder.path())
        .args(["-D", "ethtool.sh", "bin/ethtool"]);
    succeed(install);
    host.namespace.run(|| {
        assert_fails(
            host.tune("--config mbms.toml --apply"),
            1,
            "1 of 9 changes failed",
        )
    });
    host.succeed(host.tune("--revert"));
    let told = fs::read_to_string(host.folder.path().join("told")).unwrap();
    let expected = [
        "-L nic0 combined 2",
        "-N nic0 rx-flow-hash udp4 sdfn",
        "-N nic0 rx-flow-hash udp6 sdfn",
        "-G nic0 rx 1024",
        "-K nic0 rx-vlan-filter off",
        "-K nic0 rx-vlan-filter on",
        "-G nic0 rx 512",
        "-N nic0 rx-flow-hash udp6 sd",
        "-N nic0 rx-flow-hash udp4 sd",
        "-L nic0 combined 8",
    ];
    assert_eq!(Vec::from_iter(told.lines()), expected);
}

#[test]
fn a_sweep_prints_valid_configuration_with_its_figures() {
    let folder = TempDir::new().unwrap();
    let text = succeed(mbms(folder.path(), "tune --sweep --seconds 0.02"));
    fs::write(folder.path().join("best.toml"), &text).unwrap();
    succeed(mbms(folder.path(), "check --config best.toml"));
    let best: Value = toml::from_str(&text).unwrap();
    let best = ["batch", "ring_size"].map(|key| best["dataplane"][key].to_string());
    let rows = text.lines().filter(|line| line.ends_with(" ns"));
    let rows: Vec<Vec<_>> = rows.map(|row| row.split_whitespace().collect()).collect();
    assert_eq!(rows.len(), 8, "{text}");
    assert!(
        rows.iter().all(|row| row[3] != "0" && row[5] != "0"),
        "{text}"
    );
    assert!(rows.iter().any(|row| row[1..3] == best), "{text}");
}
