//! `mbms rohc compress` and `decompress`.

use std::process::Stdio;
use std::time::Duration;

use etherparse::PacketBuilder;
use mbms_lab::require;
use mbms_pcap::Protocol;
use serde_json::json;
use tempfile::TempDir;

use crate::support::*;

/// A folder with `in.pcap`: voice on IPv4 and IPv6, other UDP and ICMP, in that order of flows.
fn mixed() -> (TempDir, Packets) {
    let mut packets = voice("192.0.2.4:5004", "239.1.0.1:5004", 600);
    packets.extend(voice("[2001:db8::4]:5006", "[ff3e::1]:5006", 300));
    let mut echo = Vec::new();
    let builder = PacketBuilder::ipv4([192, 0, 2, 4], [192, 0, 2, 5], 64).icmpv4_echo_request(1, 1);
    builder.write(&mut echo, b"ping").unwrap();
    for tick in 0..20 {
        let time = START + Duration::from_nanos(100_000_001) * tick;
        packets.extend([(time, udp(9000, b"\0not RTP at all")), (time, echo.clone())]);
    }
    packets.sort_by_key(|&(time, _)| time);
    let folder = TempDir::new().unwrap();
    write_capture(&folder.path().join("in.pcap"), Protocol::Ip, &packets);
    (folder, packets)
}

#[test]
fn each_profile_restores_every_packet_with_its_time() {
    let (folder, packets) = mixed();
    let run = |arguments: String| json(mbms(folder.path(), &arguments));
    for (profile, other_udp, max_cid) in [
        ("0x0000", "0x0000", 15),
        ("0x0001", "0x0002", 15),
        ("0x0002", "0x0002", 16383),
        ("0x0101", "0x0102", 16383),
        ("0x0102", "0x0102", 15),
    ] {
        let options = format!("--profile {profile} --max-cid {max_cid} --json");
        let there = run(format!("rohc compress in.pcap rohc.pcap {options}"));
        let back = run(format!("rohc decompress rohc.pcap out.pcap {options}"));
        assert!(read_capture(&folder.path().join("out.pcap"), Protocol::Ip) == packets);
        for (flow, expected) in [profile, profile, other_udp, "0x0000"].iter().enumerate() {
            assert_eq!(there["flows"][flow]["profiles"], json!([expected]));
        }
        assert_eq!(there["flows"], back["flows"]);
    }
}

#[test]
fn the_report_agrees_with_the_files_and_the_options() {
    let (folder, packets) = mixed();
    let options = "--profile 0x0101 --rtp-port 5004 --full-header-period 0.3";
    let command = format!("rohc compress in.pcap rohc.pcap {options}");
    let report = json(mbms(folder.path(), &format!("{command} --json")));
    let (listed, unlisted) = (&report["flows"][0], &report["flows"][1]);
    assert_eq!(listed["flow"], "192.0.2.4:5004 > 239.1.0.1:5004");
    assert_eq!(
        (&listed["packets"], &listed["header_octets_plain"]),
        (&json!(600), &json!(40.0))
    );
    assert!((200.0..=300.0).contains(&listed["worst_late_entry_ms"].as_f64().unwrap()));
    assert_eq!(unlisted["profiles"], json!(["0x0102"]));

    let size = |packets: &Packets| packets.iter().map(|it| it.1.len() as f64).sum::<f64>();
    let compressed = read_capture(&folder.path().join("rohc.pcap"), Protocol::Rohc);
    let saving = 100.0 * (1.0 - size(&compressed) / size(&packets));
    assert!((report["total"]["saving_percent"].as_f64().unwrap() - saving).abs() < 1e-6);
    assert!(succeed(mbms(folder.path(), &command)).contains("Read 940 frames, wrote 940."));
}

#[test]
fn what_cannot_be_decompressed_is_left_out_and_counted() {
    let (folder, _) = mixed();
    let (folder, packets) = (folder.path(), voice("192.0.2.4:5004", "239.1.0.1:5004", 60));
    write_capture(&folder.join("in.pcap"), Protocol::Ip, &packets);
    succeed(mbms(folder, "rohc compress in.pcap rohc.pcap --profile 1"));
    let late = read_capture(&folder.join("rohc.pcap"), Protocol::Rohc).split_off(10);
    write_capture(&folder.join("late.pcap"), Protocol::Rohc, &late);
    let report = json(mbms(
        folder,
        "rohc decompress late.pcap out.pcap --profile 1 --json",
    ));
    let missed = report["failed"]["no_context"].as_u64().unwrap() as usize;
    assert!((1..25).contains(&missed));
    assert!(read_capture(&folder.join("out.pcap"), Protocol::Ip) == packets[10 + missed..]);
}

#[test]
fn a_file_that_ends_mid_packet_gives_what_came_before_and_a_warning() {
    let (folder, packets) = mixed();
    let path = folder.path().join("in.pcap");
    let whole = std::fs::read(&path).unwrap();
    std::fs::write(&path, &whole[..whole.len() - 5]).unwrap();
    let compress = mbms(folder.path(), "rohc compress in.pcap out.pcap --profile 1");
    assert_fails(
        compress,
        0,
        "warning: in.pcap ends in the middle of a packet",
    );
    let written = read_capture(&folder.path().join("out.pcap"), Protocol::Rohc);
    assert_eq!(written.len(), packets.len() - 1);
}

#[test]
fn a_refused_or_failed_run_leaves_the_files_as_they_were() {
    let (folder, _) = mixed();
    let folder = folder.path();
    let whole = std::fs::read(folder.join("in.pcap")).unwrap();
    std::fs::write(
        folder.join("damaged.pcap"),
        [&whole[..], &[1; 9_000_000]].concat(),
    )
    .unwrap();
    std::fs::write(folder.join("out.pcap"), "earlier").unwrap();
    std::fs::hard_link(folder.join("in.pcap"), folder.join("link.pcap")).unwrap();
    let before = names_in(folder);
    for (arguments, status, words) in [
        ("in.pcap link.pcap --profile 1", 2, "the same file"),
        ("in.pcap out.pcap --profile 0x0003", 2, "expected 0x0000"),
        ("in.pcap out.pcap --profile 1 --max-cid 16384", 2, "16383"),
        (
            "in.pcap out.pcap --profile 1 --full-header-period -1",
            2,
            "seconds",
        ),
        (
            "in.pcap out.pcap --profile 1 --full-header-period NaN",
            2,
            "seconds",
        ),
        (
            "missing.pcap out.pcap --profile 1",
            1,
            "cannot open missing.pcap",
        ),
        ("out.pcap new.pcap --profile 1", 1, "out.pcap: not a pcap"),
        (
            "damaged.pcap out.pcap --profile 1",
            1,
            "damaged after frame 940",
        ),
        (
            "in.pcap nowhere/out.pcap --profile 1",
            1,
            "cannot write nowhere/out.pcap",
        ),
        (
            "in.pcap /dev/full --profile 1",
            1,
            "/dev/full: cannot write",
        ),
    ] {
        assert_fails(
            mbms(folder, &format!("rohc compress {arguments}")),
            status,
            words,
        );
        assert_eq!(names_in(folder), before);
        assert_eq!(std::fs::read(folder.join("out.pcap")).unwrap(), b"earlier");
        assert!(std::fs::read(folder.join("in.pcap")).unwrap() == whole);
    }
}

#[test]
fn a_closed_standard_output_is_no_failure() {
    let (folder, _) = mixed();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut compress = mbms(folder.path(), "rohc compress in.pcap out.pcap --profile 1");
    compress.stdout(Stdio::from(writer));
    succeed(compress);
}

#[test]
fn pcapng_as_wireshark_writes_it_gives_the_same_output() {
    if !require::tool("tshark") {
        return;
    }
    let (folder, _) = mixed();
    let folder = folder.path();
    succeed(crate::tshark::tshark(
        folder,
        "-r in.pcap -F pcapng -w in.pcapng",
    ));
    let [classic, next] = ["in.pcap", "in.pcapng"].map(|input| {
        succeed(mbms(
            folder,
            &format!("rohc compress {input} out.pcap --profile 1"),
        ));
        std::fs::read(folder.join("out.pcap")).unwrap()
    });
    assert!(classic == next);
}

#[test]
fn the_interoperability_captures_decompress_exactly() {
    let Some(captures) = require::path_in("MBMS_CAPTURES") else {
        return;
    };
    let (folder, mut compared) = (TempDir::new().unwrap(), 0);
    let streams = captures.canonicalize().unwrap().read_dir().unwrap();
    for stream in streams
        .map(|it| it.unwrap().path())
        .filter(|it| it.is_dir())
    {
        let expected = read_capture(&stream.join("ip.pcap"), Protocol::Ip);
        for (name, options) in [
            ("v1-small.pcap", "--profile 0x0001"),
            ("v1-large.pcap", "--profile 0x0001 --max-cid 16383"),
            ("v2-small.pcap", "--profile 0x0101"),
            ("v2-large.pcap", "--profile 0x0101 --max-cid 16383"),
        ] {
            let mut decompress = mbms(folder.path(), &format!("rohc decompress {options}"));
            decompress.arg(stream.join(name)).arg("out.pcap");
            let report = succeed(decompress);
            let restored = read_capture(&folder.path().join("out.pcap"), Protocol::Ip);
            assert!(restored == expected, "{stream:?} {name}\n{report}");
            compared += 1;
        }
    }
    assert!(compared > 0);
}
