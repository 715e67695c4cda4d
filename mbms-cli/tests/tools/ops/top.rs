//! `mbms top`

use std::process::Command;

use mbms_lab::{Process, require, wait_until};

use super::bed::*;
use crate::support::*;

#[test]
fn one_interval_shows_workers_and_bearers() {
    let bed = Bed::with_bearer();
    bed.send(&[b"no IP".into()]);
    let mut packets = speech(50_000).into_iter();
    let with_traffic = || {
        let mut top = Process::spawn("top", bed.mbms("top --json --interval 0.5")).unwrap();
        while top.stdout().is_empty() {
            bed.send(&[packets.next().unwrap()]);
        }
        assert!(top.wait().unwrap().success());
        let rates: serde_json::Value = top.stdout().parse().unwrap();
        let packets =
            rates["flows"][0]["packets_per_second"].as_f64()? * rates["seconds"].as_f64()?;
        (packets > 8.0).then_some(rates)
    };
    let rates = wait_until("an interval with traffic", with_traffic).unwrap();
    let (worker, busy, idle) = (&rates["workers"][0], &rates["flows"][0], &rates["flows"][1]);
    assert!(worker["batch"].as_f64().unwrap() >= 1.0, "{rates}");
    assert!(
        worker["nanoseconds_per_packet"].as_f64().unwrap() > 0.0,
        "{rates}"
    );
    assert_eq!(busy["flow"], BEARER);
    assert!(
        (10.0..=39.0).contains(&busy["saved_octets"].as_f64().unwrap()),
        "{rates}"
    );
    assert_eq!(busy["dropped"], serde_json::json!({"not_ip": 1}));
    assert_eq!(idle["packets_per_second"], 0.0);
}

/// A tmux server of our own, which ends with the test.
struct Terminal<'a>(&'a Bed);

impl Terminal<'_> {
    fn tmux(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new("tmux");
        command
            .current_dir(self.0.path())
            .args(["-f", "/dev/null", "-S", "tmux.sock"])
            .args(arguments);
        command
    }

    fn wait_for(&self, words: &str) -> String {
        let screen = || succeed(self.tmux(&["capture-pane", "-p"]));
        let shown = wait_until(words, || Some(screen()).filter(|it| it.contains(words)));
        shown.unwrap_or_else(|error| panic!("{error}:\n{}", screen()))
    }

    fn press(&self, key: &str) {
        succeed(self.tmux(&["send-keys", key]));
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        _ = self.tmux(&["kill-server"]).output();
    }
}

#[test]
fn the_live_view_sorts_scrolls_and_gives_the_terminal_back() {
    if !require::tool("tmux") {
        return;
    }
    let mut bed = Bed::start(CONFIG);
    bed.put((0..40).rev().map(|index| format!("b{index:02}")), |_| {});
    bed.send(&[vec![]]);
    let terminal = Terminal(&bed);
    let script = format!(
        "modes=$(stty -g); {MBMS} top --state-dir . --interval 0.2; status=$?; \
         [ $modes = $(stty -g) ] && echo ended $status; sleep 60"
    );
    succeed(terminal.tmux(&[
        "new-session",
        "-d",
        "-x",
        "80",
        "-y",
        "24",
        "sh",
        "-c",
        &script,
    ]));
    let screen = terminal.wait_for("1 to 15 of 40 by rate");
    assert!(
        screen.contains("lab/b00") && !screen.contains("lab/b39"),
        "{screen}"
    );
    terminal.press("s");
    let screen = terminal.wait_for("by drops");
    let first = screen
        .lines()
        .find(|line| line.starts_with("lab/"))
        .unwrap();
    assert!(
        first.starts_with("lab/b39") && first.ends_with("empty 1"),
        "{screen}"
    );
    terminal.press("NPage");
    terminal.wait_for("16 to 30 of 40");
    terminal.press("q");
    assert!(!terminal.wait_for("ended 0").contains("BEARER"));
    drop(terminal);

    bed.process.terminate().unwrap();
    assert_fails(bed.mbms("top"), 1, "no answer from the data plane");
}
