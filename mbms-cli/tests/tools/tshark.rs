//! Wireshark's judgement of the SYNC and ROHC that the demo puts on M1.

use std::path::Path;
use std::process::Command;

use mbms_lab::require;
use mbms_pcap::Protocol;
use mbms_wire::sync::{Body, Pdu};
use mbms_wire::udp::Datagram;
use mbms_wire::{Simd, gtpu};
use tempfile::TempDir;

use crate::support::*;

pub(crate) fn tshark(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new("tshark");
    command.current_dir(folder).arg("-n");
    command.args(arguments.split_whitespace());
    command
}

/// A row for each frame, with the first value of each field.
fn table(folder: &Path, arguments: &str, fields: &str) -> Vec<Vec<String>> {
    let mut command = tshark(folder, &format!("{arguments} -T fields -E occurrence=f"));
    command.args(fields.split_whitespace().flat_map(|field| ["-e", field]));
    let row = |line: &str| line.split('\t').map(String::from).collect();
    succeed(command).lines().map(row).collect()
}

#[test]
fn tshark_decodes_our_sync_and_rohc_without_complaint() {
    if !require::tool("tshark") {
        return;
    }
    let folder = TempDir::new().unwrap();
    let folder = folder.path();
    succeed(mbms(folder, "demo --seconds 4 --keep ."));
    let mut m1 = read_capture(&folder.join("m1.pcap"), Protocol::Ip);
    m1.retain(|(_, packet)| Datagram::parse(packet).is_ok());
    write_capture(&folder.join("udp.pcap"), Protocol::Ip, &m1);

    // For each frame, its TEID and PDU.
    let pdus: Vec<_> = (m1.iter())
        .map(|(_, packet)| gtpu::parse(Datagram::parse(packet).unwrap().payload()).unwrap())
        .map(|(teid, pdu)| (teid, Pdu::parse(pdu, Simd::PORTABLE).unwrap()))
        .collect();
    check_sync(folder, &pdus);

    // It takes every SYNC payload for IP, so each bearer's ROHC gets a capture of its own.
    let mut teids: Vec<_> = pdus.iter().map(|(teid, _)| *teid).collect();
    teids.sort();
    teids.dedup();
    for teid in teids.into_iter().take(3) {
        let payloads = pdus
            .iter()
            .zip(&m1)
            .filter_map(|((of, pdu), (time, _))| match pdu.body {
                Body::Data(payload) if *of == teid => Some((*time, payload.to_vec())),
                _ => None,
            });
        write_capture(
            &folder.join("rohc.pcap"),
            Protocol::Rohc,
            &payloads.collect(),
        );
        check_rohc(folder);
    }
}

fn check_sync(folder: &Path, pdus: &[(u32, Pdu<'_>)]) {
    let read = "-r udp.pcap -o gtp.dissect_tpdu_as:SYNC -o udp.check_checksum:TRUE";
    let fields = "gtp.teid udp.checksum.status sync.type sync.timestamp sync.packet_nr \
        sync.elapsed_octet_ctr sync.total_nr_of_packet sync.total_nr_of_octet _ws.expert";
    let rows = table(folder, read, fields);
    assert_eq!(rows.len(), pdus.len());
    for (row, (teid, Pdu { position, body })) in rows.iter().zip(pdus) {
        // It shows the timestamp in milliseconds, and counts packets from one.
        let (stamp, number) = (
            u32::from(position.timestamp) * 10,
            position.packet_number + 1,
        );
        let common = format!("{stamp} {number} {}", position.elapsed_octets);
        assert_eq!(row[..2], [format!("{teid:#010x}"), "1".into()]);
        match body {
            Body::Data(_) => assert_eq!(row[2..6].join(" "), format!("1 {common}")),
            Body::Closing(totals, _) => {
                let (packets, octets) = (totals.packets, totals.octets);
                assert_eq!(
                    row[2..].join(" "),
                    format!("0 {common} {packets} {octets} ")
                );
            }
        }
    }

    // It computes the header CRC of type 1, but only prints it beside the one that was sent.
    let details = succeed(tshark(folder, &format!("{read} -O sync")));
    let mut compared = 0;
    for line in details
        .lines()
        .filter(|line| line.contains("Calculated CRC"))
    {
        let numbers = line.split("0x").skip(1).map(|rest| {
            let digits = rest.split([' ', ']']).next().unwrap();
            u8::from_str_radix(digits, 16).unwrap()
        });
        let numbers: Vec<_> = numbers.collect();
        assert_eq!(numbers[0], numbers[1], "{line}");
        compared += 1;
    }
    let is_data = |(_, pdu): &&(u32, Pdu<'_>)| matches!(pdu.body, Body::Data(_));
    assert_eq!(compared, pdus.iter().filter(is_data).count());
    assert!(compared > 500);
}

/// What it reads in the headers must be in the packets that were sent to that group.
fn check_rohc(folder: &Path) {
    let fields = "_ws.expert _ws.malformed _ws.col.Info rohc.ipv4_dst rohc.rtp.ssrc rohc.rtp.sn \
        rohc.rtp.timestamp rohc.comp.sn";
    let rows = table(folder, "-r rohc.pcap", fields);
    let group = &rows[0][3];
    let read = format!("-r sent.pcap -d udp.port==5004,rtp -Y ip.dst=={group}");
    let sent = table(folder, &read, "rtp.ssrc rtp.seq rtp.timestamp");
    assert_eq!(rows.len(), sent.len());
    let mut smallest = 0;
    for (row, sent) in rows.iter().zip(&sent) {
        assert_eq!(row[..2], ["", ""], "{row:?}");
        if !row[4].is_empty() {
            assert_eq!(row[4..7], sent[..], "{row:?}");
        } else if row[2].contains("UO-0") {
            assert_eq!(row[7], (sent[1].parse::<u16>().unwrap() % 16).to_string());
            smallest += 1;
        }
    }
    assert!(smallest > rows.len() / 2);
}
