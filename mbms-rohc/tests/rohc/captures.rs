//! Captures of librohc's output, from the folder that `MBMS_CAPTURES` names.
//!
//! Each subfolder holds `ip.pcap`, and the same packets compressed in `v1-small.pcap`,
//! `v1-large.pcap`, `v2-small.pcap` and `v2-large.pcap`.

use std::{
    env,
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use mbms_pcap::{Protocol, Reader};
use mbms_rohc::{DecompressorConfig, MAX_CID, Version};

use crate::support::{Channel, PROFILES, Timed, decompress_all};

/// None if the variable is not set, which only CI forbids.
pub(crate) fn folders(test: &str) -> Vec<PathBuf> {
    let Some(root) = env::var_os("MBMS_CAPTURES") else {
        assert!(
            env::var_os("CI").is_none(),
            "under CI, MBMS_CAPTURES must be set"
        );
        // The test harness would swallow `eprintln!`.
        let _ = writeln!(io::stderr(), "SKIPPED: {test}: MBMS_CAPTURES is not set");
        return Vec::new();
    };
    let entries = fs::read_dir(&root).expect("MBMS_CAPTURES names a folder");
    let mut folders: Vec<_> = entries
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_dir())
        .collect();
    assert!(!folders.is_empty(), "no captures in {}", root.display());
    folders.sort();
    folders
}

pub(crate) fn read(path: &Path, protocol: Protocol) -> Vec<Timed> {
    let mut reader = Reader::new(File::open(path).unwrap(), protocol).unwrap();
    let mut packets = Vec::new();
    while let Some(packet) = reader.next_packet().unwrap() {
        packets.push((packet.clock, packet.bytes.to_vec()));
    }
    assert!(!packets.is_empty(), "{} is empty", path.display());
    packets
}

#[test]
fn librohc_streams_decompress_exactly() {
    let mut faults = Vec::new();
    for folder in folders("librohc's streams") {
        let expected = read(&folder.join("ip.pcap"), Protocol::Ip);
        for (name, version, max_cid) in [
            ("v1-small.pcap", Version::V1, 15),
            ("v1-large.pcap", Version::V1, MAX_CID),
            ("v2-small.pcap", Version::V2, 15),
            ("v2-large.pcap", Version::V2, MAX_CID),
        ] {
            let path = folder.join(name);
            let packets = read(&path, Protocol::Rohc);
            let timed = packets.iter().map(|(nanos, packet)| (*nanos, &packet[..]));
            let outcomes = decompress_all(DecompressorConfig::new(version, max_cid), timed);
            assert_eq!(outcomes.len(), expected.len(), "{}", path.display());
            let differs = |index: &usize| outcomes[*index].as_ref() != Ok(&expected[*index].1);
            if let Some(index) = (0..expected.len()).find(differs) {
                let error = outcomes[index].as_ref().err();
                faults.push(format!(
                    "{}, packet {}: {error:?}",
                    path.display(),
                    index + 1
                ));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn captured_packets_survive_every_profile() {
    for folder in folders("round trips of captures") {
        let packets = read(&folder.join("ip.pcap"), Protocol::Ip);
        for profile in PROFILES {
            Channel::new(profile).round_trip(&packets);
        }
    }
}
