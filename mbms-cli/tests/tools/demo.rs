//! `mbms demo`, as root and as nobody.

use std::fs::Permissions;
use std::net::{SocketAddr, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use mbms_lab::{Process, require, wait_until};
use mbms_pcap::Protocol;
use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

const NOBODY: u32 = 65534;

/// A folder outside the checkout, with the binary installed in it and a `tmp` for the demo.
struct Installation(TempDir);

impl Installation {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        // By another process: a file that we held open for writing could be inherited by another
        // test's child, and would then be too busy to run.
        let mut copy = Command::new("cp");
        copy.arg(MBMS).arg(folder.path());
        succeed(copy);
        std::fs::create_dir(folder.path().join("tmp")).unwrap();
        for open in [folder.path(), &folder.path().join("tmp")] {
            std::fs::set_permissions(open, Permissions::from_mode(0o777)).unwrap();
        }
        Self(folder)
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    /// The demo with no tool on its `PATH`.
    fn demo(&self, arguments: &str) -> Command {
        let mut command = Command::new(self.path().join("mbms"));
        command.arg("demo").args(arguments.split_whitespace());
        command.current_dir(self.path()).env_clear();
        command
            .env("PATH", "/nowhere")
            .env("TMPDIR", self.path().join("tmp"));
        command
    }

    fn unprivileged_demo(&self, arguments: &str) -> Command {
        let mut command = self.demo(arguments);
        if nix::unistd::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    /// How many processes run this copy of the binary. Only they hold the demo's namespaces.
    fn processes(&self) -> usize {
        let entries = std::fs::read_dir("/proc").unwrap().flatten();
        let programs = entries.filter_map(|entry| entry.path().join("exe").read_link().ok());
        programs.filter(|it| it.starts_with(self.path())).count()
    }

    fn assert_nothing_is_left(&self) {
        assert_eq!(self.processes(), 0);
        assert_eq!(names_in(&self.path().join("tmp")), [""; 0]);
    }
}

fn assert_all_restored(summary: &Value) {
    assert!(summary["sent"].as_u64().unwrap() > 500, "{summary}");
    assert_eq!(summary["restored"], summary["sent"], "{summary}");
    assert_eq!(summary["header_octets_in"], 40.0, "{summary}");
    assert!(
        summary["header_octets_out"].as_f64().unwrap() <= 5.0,
        "{summary}"
    );
}

/// A kept capture must give `mbms receive` the packets that were sent.
fn assert_carries_the_voice(kept: &Path, capture: &str) {
    succeed(mbms(
        kept,
        &format!("receive --capture {capture} --write ../again.pcap"),
    ));
    let [sent, again] = ["sent.pcap", "../again.pcap"].map(|name| {
        let mut packets = without_times(read_capture(&kept.join(name), Protocol::Ip));
        packets.sort();
        packets
    });
    assert!(
        sent == again,
        "{capture}: {} of {}",
        again.len(),
        sent.len()
    );
}

#[test]
fn as_root_every_packet_is_restored_on_af_xdp() {
    if !require::root() {
        return;
    }
    let place = Installation::new();
    let summary = json(place.demo("--role bmsc --seconds 3 --keep kept --json"));
    assert_eq!(summary["io"], "af_xdp");
    assert_all_restored(&summary);
    place.assert_nothing_is_left();
    let kept = place.path().join("kept");
    assert_carries_the_voice(&kept, "sgimb.pcap");
    assert_carries_the_voice(&kept, "m1.pcap");
    let mb2 = read_capture(&kept.join("mb2.pcap"), Protocol::Ip);
    assert!(mb2.len() as u64 > summary["sent"].as_u64().unwrap());
}

#[test]
fn as_root_sockets_can_be_chosen_and_the_summary_is_in_words() {
    if !require::root() {
        return;
    }
    let words = succeed(Installation::new().demo("--io socket --seconds 1"));
    assert!(
        words.contains("Back end") && !words.contains("af_xdp"),
        "{words}"
    );
    assert!(words.contains(" restored, 0 differing"), "{words}");
}

#[test]
fn without_root_every_packet_is_restored_on_sockets() {
    let place = Installation::new();
    let summary = json(place.unprivileged_demo("--seconds 3 --keep kept --json"));
    assert!(summary["io"] == "io_uring" || summary["io"] == "socket");
    assert_all_restored(&summary);
    place.assert_nothing_is_left();
    assert_carries_the_voice(&place.path().join("kept"), "m1.pcap");

    assert_fails(place.unprivileged_demo("--io xdp"), 1, "root");
    assert_fails(place.unprivileged_demo("--seconds 0"), 2, "above 0");
}

/// The demo itself fails if a Floor Taken is lost, or the late client hears nothing or wrongly.
fn assert_both_runs(summary: &Value) {
    assert_all_restored(summary);
    let runs = summary["runs"].as_array().unwrap();
    let modes: Vec<_> = runs.iter().map(|run| &run["rohc"]).collect();
    assert_eq!(modes, ["local", "bmsc"]);
    for run in runs {
        assert!(run["header_octets_out"].as_f64().unwrap() <= 5.0, "{run}");
        assert!(run["floors_heard"].as_u64().unwrap() >= 4, "{run}");
        assert!(run["late_client_delay_ms"].is_u64(), "{run}");
        assert!(
            run["late_client_restored"].as_u64() < run["sent"].as_u64(),
            "{run}"
        );
    }
}

#[test]
fn as_root_the_participating_function_restores_every_packet_on_af_xdp() {
    if !require::root() {
        return;
    }
    let place = Installation::new();
    let summary = json(place.demo("--role participating --seconds 4 --keep kept --json"));
    assert_eq!(summary["io"], "af_xdp");
    assert_both_runs(&summary);
    place.assert_nothing_is_left();
    let rtp = read_capture(&place.path().join("kept/mcptt.pcap"), Protocol::Ip);
    assert!(rtp.len() as u64 > 2 * summary["sent"].as_u64().unwrap());
}

#[test]
fn without_root_the_participating_function_does_so_on_sockets() {
    let place = Installation::new();
    assert_both_runs(&json(
        place.unprivileged_demo("--role participating --seconds 1 --json"),
    ));
    place.assert_nothing_is_left();
}

#[test]
fn a_packet_that_was_never_sent_makes_it_fail() {
    let place = Installation::new();
    let mut demo = Process::spawn("demo", place.unprivileged_demo("--seconds 3 --json")).unwrap();
    let line = demo.wait_for_line("MB2-U at ").unwrap();
    let bearer: SocketAddr = line.rsplit(' ').next().unwrap().parse().unwrap();
    demo.wait_for_line("Playing").unwrap();
    let intruder = UdpSocket::bind((bearer.ip(), 0)).unwrap();
    intruder
        .send_to(&udp(9, b"not from the demo"), bearer)
        .unwrap();

    assert_eq!(demo.wait().unwrap().code(), Some(1));
    let summary: Value = serde_json::from_str(&demo.stdout()).unwrap();
    assert_eq!(summary["differing"], 1, "{summary}");
    assert!(demo.stderr().contains("1 came out that differ"));
}

#[test]
fn ctrl_c_leaves_nothing_while_it_starts_or_plays() {
    let place = Installation::new();
    // The first line of all, and the last before the summary.
    for moment in ["", "Playing"] {
        let mut demo = Process::spawn("demo", place.demo("--seconds 100")).unwrap();
        demo.wait_for_line(moment).unwrap();
        demo.signal(Signal::SIGINT).unwrap();
        assert_eq!(demo.wait().unwrap().code(), Some(1));
        assert!(demo.stderr().ends_with("error: interrupted\n"));
        place.assert_nothing_is_left();
    }
}

#[test]
fn its_processes_do_not_outlive_kill_9() {
    let place = Installation::new();
    let mut demo = Process::spawn("demo", place.demo("--seconds 100")).unwrap();
    demo.wait_for_line("Playing").unwrap();
    assert_eq!(place.processes(), 6);
    demo.kill().unwrap();
    wait_until("the processes to end", || {
        (place.processes() == 0).then_some(())
    })
    .unwrap();
}
