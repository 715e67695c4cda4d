//! `mbms trace` and `mbms capture`.

use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use mbms_lab::{Process, require};
use nix::sys::signal::Signal;
use serde_json::Value;

use super::bed::*;
use crate::support::*;
use crate::tshark::tshark;

fn open(command: Command) -> Process {
    let mut tap = Process::spawn("the tap", command).unwrap();
    tap.wait_for_line("Waiting for").unwrap();
    tap
}

/// What the command prints while `packets` pass.
fn watch(bed: &Bed, arguments: &str, packets: &[Vec<u8>]) -> String {
    let mut tap = open(bed.mbms(arguments));
    bed.send(packets);
    assert!(tap.wait().unwrap().success(), "{}", tap.stderr());
    tap.stdout()
}

/// The next data PDUs that reach the destination.
fn data_pdus(bed: &Bed, count: usize) -> Vec<String> {
    let next = || {
        let mut buffer = [0; 2048];
        let len = bed.peer.recv(&mut buffer).unwrap();
        buffer[..len].to_vec()
    };
    let pdus = std::iter::repeat_with(next).filter(|pdu| pdu[0] >> 4 == 1);
    pdus.take(count).map(|pdu| hex(&pdu)).collect()
}

fn hex(octets: &[u8]) -> String {
    octets.iter().map(|octet| format!("{octet:02x}")).collect()
}

#[test]
fn trace_explains_the_next_packets() {
    let bed = Bed::with_bearer();
    let packets = speech(22);
    let lines = watch(&bed, "trace 0000A100F110 -n 20 --json", &packets[..20]);
    let records: Vec<Value> = lines.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(records.len(), 20);
    for ((record, packet), pdu) in records.iter().zip(&packets).zip(data_pdus(&bed, 20)) {
        assert_eq!(record["flow"]["name"], BEARER);
        assert_eq!(record["input"]["payload"], hex(packet));
        assert_eq!(record["output"]["payload"], pdu);
        assert_eq!(
            record["sync"]["timestamp"],
            u64::from_str_radix(&pdu[2..6], 16).unwrap()
        );
    }
    assert_eq!(records[0]["rohc"]["packet_type"], "IR");
    let steady = records
        .iter()
        .find(|record| record["rohc"]["packet_type"] == "UO-0");
    assert_ne!(
        steady.unwrap()["rohc"]["reason"],
        records[0]["rohc"]["reason"]
    );

    let words = watch(&bed, "trace -n 1", &packets[20..]);
    let steps: Vec<_> = (words.lines().skip(1))
        .filter_map(|line| line.split_whitespace().next())
        .collect();
    assert_eq!(steps, ["in", "ROHC", "SYNC", "out", "verdict"], "{words}");
    assert!(
        words.contains(BEARER) && words.contains("verdict  sent"),
        "{words}"
    );
}

#[test]
fn trace_can_keep_to_drops() {
    let bed = Bed::with_bearer();
    let packets = [speech(5), vec![b"no IP".into()], speech(5), vec![vec![]]].concat();
    let words = watch(&bed, "trace 10000 --drops -n 2", &packets);
    let mut verdicts: Vec<_> = (words
        .lines()
        .filter_map(|line| line.strip_prefix("  verdict  ")))
    .collect();
    // A batch goes through one stage after the other, so its drops can change places.
    verdicts.sort();
    assert_eq!(verdicts, ["dropped: empty", "dropped: not_ip"]);
}

#[test]
fn a_tap_ends_at_its_time_or_at_ctrl_c_and_frees_its_place() {
    let bed = Bed::with_bearer();
    assert_eq!(succeed(bed.mbms("trace --seconds 1")), "");
    let mut taps = [0; 4].map(|_| open(bed.mbms("trace --seconds 600")));
    assert_fails(bed.mbms("trace"), 1, "4 taps are open");
    taps[0].signal(Signal::SIGINT).unwrap();
    assert!(taps[0].wait().unwrap().success());
    let gets_in = || {
        bed.mbms("trace --seconds 1")
            .output()
            .unwrap()
            .status
            .success()
            .then_some(())
    };
    mbms_lab::wait_until("a free place", gets_in).unwrap();
}

#[test]
fn a_bearer_must_be_named_clearly() {
    let bed = Bed::with_bearer();
    assert_fails(bed.mbms("trace 0000a1"), 1, "no bearer has");
    assert_fails(
        bed.mbms("capture -w a.pcapng"),
        1,
        "name a bearer: there are 2",
    );
    assert!(!bed.path().join("a.pcapng").exists());
    assert_fails(
        bed.mbms("capture 10000 -w no/such"),
        1,
        "cannot write no/such",
    );
    assert_fails(bed.mbms("trace --seconds 3601"), 2, "3600");
}

#[test]
fn wireshark_reads_a_capture_before_and_after() {
    if !require::tool("tshark") {
        return;
    }
    let bed = Bed::with_bearer();
    let mut capture = open(bed.mbms(&format!("capture lab/{BEARER} -w a.pcapng -n 99999")));
    let packets = [speech(10), vec![b"no IP".into()]].concat();
    packets.chunks(10).for_each(|part| bed.send(part));
    let file = bed.path().join("a.pcapng");
    let has_the_last = || {
        std::fs::read(&file)
            .unwrap()
            .windows(6)
            .any(|it| it == b"not_ip")
            .then_some(())
    };
    mbms_lab::wait_until("the capture", has_the_last).unwrap();
    assert!(capture.terminate().unwrap().success());
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o077, 0);

    let fields = "-e frame.interface_name -e udp.payload -e ip.checksum.status -e frame.comment";
    let arguments =
        format!("-r a.pcapng -o ip.check_checksum:TRUE -E occurrence=f -T fields {fields}");
    let table = succeed(tshark(bed.path(), &arguments));
    let rows: Vec<Vec<_>> = table.lines().map(|row| row.split('\t').collect()).collect();
    assert!(rows.iter().all(|row| row[2] == "1"), "{table}");
    let payloads = |side, comment| {
        let of_side = rows
            .iter()
            .filter(|row| row[0] == side && row[3].contains(comment));
        Vec::from_iter(of_side.map(|row| row[1]))
    };
    assert_eq!(
        payloads("before", ""),
        Vec::from_iter(packets.iter().map(|packet| hex(packet)))
    );
    assert_eq!(payloads("before", "dropped: not_ip"), [hex(b"no IP")]);
    assert_eq!(payloads("after", "ROHC "), data_pdus(&bed, 10));
}

#[test]
fn an_unwrapped_capture_can_be_piped_to_wireshark() {
    if !require::tool("tshark") {
        return;
    }
    let bed = Bed::with_bearer();
    let mut capture = bed.mbms("capture 10000 --unwrap -n 3");
    let mut capture = capture
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    std::io::Read::read_exact(capture.stderr.as_mut().unwrap(), &mut [0; "Waiting".len()]).unwrap();
    bed.send(&speech(9));
    let mut reader = tshark(
        bed.path(),
        "-r - -T fields -e udp.dstport -e rohc.rtp.ssrc -e rohc.profile",
    );
    reader.stdin(capture.stdout.take().unwrap());
    let ssrc = hex(&speech(1)[0][36..40]);
    assert_eq!(
        succeed(reader),
        format!("5004\t\t\n\t0x{ssrc}\t1\n").repeat(3)
    );
    assert!(capture.wait().unwrap().success());
}
