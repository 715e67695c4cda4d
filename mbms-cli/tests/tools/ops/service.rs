//! The processes as a service manager runs them: notices, signals, logs and rights.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;

use etherparse::PacketBuilder;
use mbms_lab::{Namespace, PATIENCE, Process, Veth, require};
use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::bed::*;
use crate::support::*;

const SERVICE_USER: u32 = 64_001;
const OTHER_USER: u32 = 64_002;

#[test]
fn sighup_changes_the_log_and_a_bad_file_changes_nothing() {
    let mut bed = Bed::start(CONFIG);
    let file = bed.path().join("mbms.toml");
    let mut reload = |text: &str, words| {
        fs::write(&file, format!("{CONFIG}{text}")).unwrap();
        bed.process.signal(Signal::SIGHUP).unwrap();
        bed.process
            .wait_for_line(words)
            .unwrap()
            .parse::<Value>()
            .unwrap()
    };
    let line = reload(
        "workers = 2\n[log]\nformat = 'json'\nlevel = 'warn'",
        "at the next start",
    );
    assert_eq!(line["level"], "WARN");
    let line = reload("[log]\nlevel = 'loud'", "keeping the old");
    assert!(
        line["message"].as_str().unwrap().contains("log.level"),
        "{line}"
    );
    assert!(bed.process.terminate().unwrap().success());
    let log = bed.process.stderr();
    assert!(
        !log.contains("reloaded") && !log.contains("stopped"),
        "{log}"
    );
}

/// The value of a key in one of the package's units.
fn unit_setting(role: &str, key: &str) -> Option<String> {
    let unit = fs::read_to_string(in_checkout(&format!(
        "packaging/systemd/mbms-{role}.service"
    )));
    (unit.unwrap().lines()).find_map(|line| Some(line.strip_prefix(key)?.strip_prefix('=')?.into()))
}

/// The package's layout in a folder, and the network of `examples/xdp.toml`.
struct Host {
    folder: TempDir,
    namespace: Namespace,
}

impl Host {
    fn new() -> Option<Self> {
        if !require::root() || !require::tool("setpriv") {
            return None;
        }
        let (folder, namespace) = (TempDir::new().unwrap(), Namespace::new().unwrap());
        for (name, address) in [("mb2u0", "192.0.2.2/24"), ("sgimb0", "198.51.100.1/24")] {
            let pair =
                Veth::new().connect((&namespace, name), (&namespace, &format!("{name}peer")));
            pair.unwrap().0.add_address(address).unwrap();
        }
        let mut install = Command::new("install");
        install
            .arg(MBMS)
            .arg(in_checkout("examples/xdp.toml"))
            .arg(folder.path());
        succeed(install);
        fs::create_dir(folder.path().join("state")).unwrap();
        chown(
            folder.path().join("state"),
            Some(SERVICE_USER),
            Some(SERVICE_USER),
        )
        .unwrap();
        // Wider than the package makes it, so that each socket must protect itself.
        for open in [folder.path(), &folder.path().join("state")] {
            fs::set_permissions(open, Permissions::from_mode(0o755)).unwrap();
        }
        Some(Self { folder, namespace })
    }

    fn path(&self) -> &Path {
        self.folder.path()
    }

    /// `capabilities` is written as in a unit.
    fn as_user(&self, (user, group): (u32, u32), capabilities: &str, arguments: &str) -> Command {
        let granted = capabilities
            .replace("CAP_", ",+")
            .replace(' ', "")
            .to_lowercase();
        let mut command = Command::new("setpriv");
        command.args([format!("--reuid={user}"), format!("--regid={group}")]);
        command.args(["--clear-groups", "--no-new-privs", "--pdeathsig=keep"]);
        command.args(
            ["inh-caps", "ambient-caps", "bounding-set"]
                .map(|set| format!("--{set}=-all{granted}")),
        );
        command
            .arg("./mbms")
            .args(arguments.split_whitespace())
            .args(["--state-dir", "state"]);
        command.current_dir(self.path()).env_remove("MBMS_LOG");
        command
    }

    /// With its unit's memlock limit, which not every machine lets even root have.
    fn service(&self, role: &str, capabilities: &str) -> Command {
        let has_limit = unit_setting(role, "LimitMEMLOCK").is_some_and(|limit| limit == "infinity");
        let capabilities = format!(
            "{capabilities}{}",
            if has_limit { " CAP_IPC_LOCK" } else { "" }
        );
        self.as_user(
            (SERVICE_USER, SERVICE_USER),
            &capabilities,
            &format!("{role} --config xdp.toml"),
        )
    }

    /// Returns once the process has told systemd that it is ready, and has fed the watchdog.
    fn start(&self, role: &str) -> (Process, UnixDatagram) {
        let path = self.path().join(format!("{role}.notices"));
        let notices = UnixDatagram::bind(&path).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o666)).unwrap();
        notices.set_read_timeout(Some(PATIENCE)).unwrap();
        let capabilities = unit_setting(role, "AmbientCapabilities").unwrap_or_default();
        let mut command = self.service(role, &capabilities);
        command
            .env("NOTIFY_SOCKET", path)
            .env("WATCHDOG_USEC", "400000");
        let process = self.namespace.spawn(role, command).unwrap();
        for expected in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
            let mut notice = [0; 64];
            let len = notices.recv(&mut notice).unwrap();
            assert_eq!(&notice[..len], expected.as_bytes());
        }
        (process, notices)
    }
}

#[test]
fn the_units_rights_are_enough_and_other_users_are_shut_out() {
    let Some(host) = Host::new() else { return };
    let _dataplane = host.start("dataplane");
    let of_group = |arguments| host.as_user((OTHER_USER, SERVICE_USER), "", arguments);
    assert_eq!(json(of_group("status --json"))["io"], "af_xdp");
    let _control = host.start("control");
    host.namespace
        .run(|| succeed(mbms(host.path(), "mb2c activate --area 1")));
    assert!(succeed(of_group("metrics")).contains("\nmbms_flows 1\n"));
    assert!(succeed(of_group("status")).contains("as.example.org, "));
    assert!(succeed(of_group("bearers")).contains("192.0.2.2:"));
    for arguments in ["trace", "capture", "top", "status", "metrics"] {
        let outsider = host.as_user((OTHER_USER, OTHER_USER), "", arguments);
        assert_fails(outsider, 1, "Permission denied");
    }
}

#[test]
fn an_operator_can_trace_what_comes_through_xdp() {
    let Some(host) = Host::new() else { return };
    let _processes = ["dataplane", "control"].map(|role| host.start(role));
    let activate = mbms(host.path(), "mb2c activate --area 1");
    host.namespace.run(|| succeed(activate));
    let command = host.as_user((OTHER_USER, SERVICE_USER), "", "trace --drops -n 1");
    let mut trace = Process::spawn("trace", command).unwrap();
    trace.wait_for_line("Waiting for").unwrap();

    let mac = host.namespace.link("mb2u0").unwrap().mac().unwrap();
    let wire = host.namespace.link("mb2u0peer").unwrap().packet_socket();
    for sender in [7, 1] {
        let ip =
            PacketBuilder::ethernet2([2; 6], mac).ipv4([192, 0, 2, sender], [192, 0, 2, 2], 64);
        let mut frame = Vec::new();
        ip.udp(9, 10_000).write(&mut frame, b"voice").unwrap();
        wire.as_ref().unwrap().send(&frame).unwrap();
    }
    assert!(trace.wait().unwrap().success());
    let (words, remarks) = (trace.stdout(), trace.stderr());
    assert!(
        words.contains("192.0.2.1:9 to 192.0.2.2:10000, 5 octets"),
        "{words}"
    );
    // This network has no gateway.
    assert!(words.contains("dropped: no_next_hop"), "{words}");
    assert!(
        remarks.contains("also dropped: sender_not_allowed 1"),
        "{remarks}"
    );
}

#[test]
fn the_other_roles_need_no_capability_and_say_when_they_are_ready() {
    let Some(host) = Host::new() else { return };
    let sections = ["gateway", "participating"].map(|role| {
        let example = fs::read_to_string(in_checkout(&format!("examples/{role}.toml"))).unwrap();
        let own = &example[example.find(&format!("[{role}.")).unwrap()..];
        own.split("\n[control.").next().unwrap().to_owned()
    });
    fs::write(host.path().join("xdp.toml"), sections.join("\n")).unwrap();
    let _processes = ["gateway", "participating"].map(|role| host.start(role));
    for port in [9762, 9763] {
        let ask = |path| {
            host.namespace
                .run(|| get(([127, 0, 0, 1], port).into(), path))
        };
        assert_eq!(ask("/healthz").0, 200);
        assert_eq!(ask("/readyz").0, 503);
    }
    let metrics = succeed(mbms(host.path(), "metrics --state-dir state"));
    for line in ["mbms_bearers{process=\"gateway\"} 0", "mbms_mcptt_groups 0"] {
        assert!(metrics.contains(line), "{metrics}");
    }
}

#[test]
fn each_of_the_units_capabilities_is_needed_and_is_named_when_missing() {
    let Some(host) = Host::new() else { return };
    let config = fs::read_to_string(host.path().join("xdp.toml")).unwrap();
    fs::write(
        host.path().join("xdp.toml"),
        config.replace("\"auto\"", "\"xdp\""),
    )
    .unwrap();
    let all = unit_setting("dataplane", "AmbientCapabilities").unwrap();
    for missing in all.split(' ') {
        let command = host.service("dataplane", &all.replace(missing, ""));
        let mut process = host.namespace.spawn(missing, command).unwrap();
        assert_eq!(process.wait().unwrap().code(), Some(1));
        let log = process.stderr();
        assert!(
            log.contains(&format!("lacks {missing};")) && log.contains("AmbientCapabilities"),
            "{log}"
        );
    }
}
