//! librohc as a judge. Opt in with `LIBROHC=…/librohc.so cargo test -p mbms-rohc -- --ignored`.

use std::collections::BTreeSet;

use mbms_pcap::Protocol;
use mbms_rohc::{MAX_CID, PacketType, Profile, Version};

use crate::{
    captures,
    rfc3095::{cases, peer::Step},
    support::{Channel, Timed, decompress_all, librohc::Librohc, traffic},
};

/// librohc has no compressed formats for 0x0101.
const PROFILES: [Profile; 4] = [
    Profile::Uncompressed,
    Profile::Rtp,
    Profile::Udp,
    Profile::UdpV2,
];

fn load() -> Librohc {
    Librohc::from_env()
        .unwrap()
        .expect("LIBROHC names librohc's shared object")
}

/// Without CSRCs, which librohc refuses.
fn inputs() -> Vec<(String, Vec<Timed>)> {
    let mut inputs = vec![("push to talk".to_owned(), traffic::push_to_talk(1, 8))];
    for folder in captures::folders("librohc on captures") {
        inputs.push((
            folder.display().to_string(),
            captures::read(&folder.join("ip.pcap"), Protocol::Ip),
        ));
    }
    inputs
        .extend((0..200).map(|seed| (format!("seed {seed}"), traffic::erratic(seed, 400, false))));
    inputs
}

#[test]
#[ignore = "needs LIBROHC"]
fn librohc_decompresses_our_packets() {
    let (librohc, mut room) = (load(), vec![0; 1 << 16]);
    let (mut faults, mut formats) = (Vec::new(), BTreeSet::new());
    for (name, packets) in inputs() {
        for (profile, max_cid) in PROFILES
            .into_iter()
            .flat_map(|profile| [(profile, 15), (profile, MAX_CID)])
        {
            let channel = Channel::new(profile).with_max_cid(max_cid);
            let mut decompressor = librohc.decompressor(channel.config.version, max_cid);
            let all = channel.send(&packets);
            for (index, sent) in all.iter().enumerate() {
                formats.insert(sent.about.packet_type);
                if decompressor.decompress(&sent.rohc, sent.nanos, &mut room) != Some(&sent.ip) {
                    let header = &sent.rohc[..sent.about.header_out.into()];
                    faults.push(format!(
                        "{name}, {profile}/{max_cid}, packet {index}: {} {header:02x?}",
                        sent.about.packet_type
                    ));
                    break;
                }
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    use PacketType::*;
    for format in [
        Ir, Normal, IrDyn, Uo0, Uo1, Uo1Id, Uo1Ts, Uor2, Uor2Id, Uor2Ts, CoRepair, CoCommon,
        Pt0Crc3, Pt1SeqId, Pt2SeqId,
    ] {
        assert!(formats.contains(&format), "{format} was never sent");
    }
}

#[test]
#[ignore = "needs LIBROHC"]
fn we_decompress_librohcs_voice() {
    let (librohc, mut room) = (load(), vec![0; 1 << 16]);
    for (seed, profile) in (0..).zip(PROFILES.into_iter().cycle().take(40)) {
        let (packets, channel) = (traffic::push_to_talk(seed, 3), Channel::new(profile));
        let mut compressor = librohc.compressor(profile, 15, 100);
        let mut judge = librohc.decompressor(channel.config.version, 15);
        // Up to the first packet that librohc itself gets wrong, if any.
        let sound = |(nanos, ip): &Timed| {
            let rohc = compressor.compress(ip, *nanos, &mut room)?.to_vec();
            (judge.decompress(&rohc, *nanos, &mut room)? == ip).then_some((*nanos, rohc))
        };
        let theirs: Vec<_> = packets.iter().map_while(sound).collect();
        assert!(theirs.len() > 20);
        let outcomes = decompress_all(
            channel.listener(),
            theirs.iter().map(|(nanos, rohc)| (*nanos, &rohc[..])),
        );
        for (index, (outcome, (_, ip))) in outcomes.iter().zip(&packets).enumerate() {
            assert_eq!(
                outcome.as_ref(),
                Ok(ip),
                "seed {seed}, {profile}, packet {index}"
            );
        }
    }
}

/// So the drawn headers that our decompressor is tested on mean what we take them to mean.
#[test]
#[ignore = "needs LIBROHC"]
fn librohc_reads_the_drawn_headers_as_we_do() {
    let (librohc, mut room, mut faults) = (load(), vec![0; 1 << 16], Vec::new());
    let peers = [cases::base_headers_and_extensions(), cases::changes()];
    for peer in peers.iter().flatten() {
        let mut decompressor = librohc.decompressor(Version::V1, 15);
        let mut is_misread =
            |step: &&Step| decompressor.decompress(&step.rohc, 0, &mut room) != Some(&step.ip);
        faults.extend(
            peer.steps
                .iter()
                .find(&mut is_misread)
                .map(|step| &step.picture[..]),
        );
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
