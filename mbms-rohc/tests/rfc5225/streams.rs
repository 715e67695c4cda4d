//! What the compressor emits, as the literal decoder reads it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use mbms_rohc::{
    Compressed, Compressor, CompressorConfig, PacketType, Profile, Time, Treatment, UdpFlow,
    Version,
};

use crate::literal::{Decoded, Decoder};
use crate::traffic::{Mix, generate};

struct Sent {
    millis: u64,
    ip: Vec<u8>,
    rohc: Vec<u8>,
    report: Compressed,
}

/// A channel's settings, and all that was sent on it.
struct Run {
    seed: u64,
    config: CompressorConfig,
    sent: Vec<Sent>,
}

impl Run {
    fn new(seed: u64, max_cid: u16, mix: Mix) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut config = CompressorConfig::new(Version::V2, max_cid);
        if rng.bool() {
            config.window = [1, 2, 6, 14][rng.usize(..4)];
            config.repetitions = rng.u8(1..=config.window);
        }
        config.vector = rng.bool();
        config.msp = rng.bool().then_some(Duration::from_millis(80));
        let period = Duration::from_millis([500, 5000][rng.usize(..2)]);
        // The literal decoder does not know profile 0x0102, where datagrams that are not RTP may
        // go. It sees that they leave the voice contexts alone.
        let policy = |_: &UdpFlow| Treatment::new(Profile::RtpV2, period);
        let mut compressor = Compressor::new(config.clone()).unwrap();
        let mut sent = Vec::new();
        for (millis, ip) in generate(&mut rng, mix) {
            let mut time = Time::from_nanos(millis * 1_000_000);
            time.msp = millis / 80;
            let mut rohc = Vec::new();
            let report = compressor.compress(&ip, time, policy, &mut rohc).unwrap();
            if report.profile != Profile::UdpV2 {
                sent.push(Sent {
                    millis,
                    ip,
                    rohc,
                    report,
                });
            }
        }
        Self { seed, config, sent }
    }

    fn decoder(&self) -> Decoder {
        Decoder::new(self.config.max_cid)
    }

    #[track_caller]
    fn restore(&self, decoder: &mut Decoder, index: usize) -> Decoded {
        let sent = &self.sent[index];
        match decoder.decode(&sent.rohc, sent.millis) {
            Ok(decoded) if decoded.packet == sent.ip && decoded.doubt.is_none() => {
                assert_eq!(decoded.cid, sent.report.cid);
                assert_eq!(decoded.format, sent.report.packet_type.name());
                decoded
            }
            other => panic!("{}read as {other:02x?}", self.history(index)),
        }
    }

    /// The context's last packets up to `index`, for a failure's message.
    fn history(&self, index: usize) -> String {
        let hex = |octets: &[u8]| {
            octets
                .iter()
                .map(|octet| format!("{octet:02x}"))
                .collect::<String>()
        };
        let cid = self.sent[index].report.cid;
        let lines: Vec<_> = (0..=index)
            .map(|index| (index, &self.sent[index]))
            .filter(|(_, sent)| sent.report.cid == cid)
            .map(
                |(
                    index,
                    Sent {
                        ip, rohc, report, ..
                    },
                )| {
                    let ip = hex(&ip[..report.header_in.into()]);
                    let rohc = hex(&rohc[..report.header_out.into()]);
                    format!("{index}: {ip} as {} {rohc}\n", report.packet_type.name())
                },
            )
            .collect();
        let shown = lines
            .len()
            .saturating_sub(usize::from(self.config.window) + 3);
        format!(
            "seed {}, {:?}\n{}",
            self.seed,
            self.config,
            lines[shown..].concat()
        )
    }
}

const SEEDS: u64 = 60;

const ONE_TALKER: Mix = Mix {
    talkers: 1,
    turnover: false,
    packets: 400,
};

/// Channels with small and large CIDs, with and without enough of them.
fn channels() -> impl Iterator<Item = Run> {
    (0..SEEDS).map(|seed| {
        let (max_cid, talkers, packets) = match seed % 20 {
            0 => (16383, 150, 1500),
            1 | 2 => (16, 3, 400),
            3 | 4 => (2, 5, 400),
            5 => (0, 1, 400),
            6..=9 => (15, 4, 400),
            _ => (15, 1, 400),
        };
        Run::new(
            seed,
            max_cid,
            Mix {
                talkers,
                turnover: true,
                packets,
            },
        )
    })
}

#[test]
fn every_packet_is_restored_and_every_format_occurs() {
    let mut seen = BTreeSet::new();
    let mut highest_cid = 0;
    for run in channels() {
        let mut decoder = run.decoder();
        for index in 0..run.sent.len() {
            let decoded = run.restore(&mut decoder, index);
            highest_cid = highest_cid.max(decoded.cid);
            seen.insert(decoded.format);
            seen.extend(decoded.parts);
        }
    }
    // Equality, so that nothing is missing and neither outer_ip_indicator nor tis_indicator
    // occurs (6.7).
    #[rustfmt::skip]
    let expected = BTreeSet::from([
        "IR", "co_repair", "co_common", "pt_0_crc3", "pt_0_crc7", "pt_1_rnd", "pt_1_seq_id",
        "pt_1_seq_ts", "pt_2_rnd", "pt_2_seq_id", "pt_2_seq_ts", "pt_2_seq_both",
        "0x0000", "Normal",
        "ipv4_static", "fl_zero", "fl_non_zero",
        "ip_id_seq", "ip_id_seq_swapped", "ip_id_rand", "ip_id_zero", "ip_id short", "ip_id long",
        "udp_with_checksum_irregular", "udp_zero_checksum_irregular",
        "flags1_indicator", "flags2_indicator", "tsc_indicator", "tss_indicator",
        "ttl_hopl_indicator", "tos_tc_indicator", "list_indicator", "pt_indicator",
        "sdvl 7", "sdvl 14", "sdvl 21", "sdvl 28", "sdvl whole", "4-bit XI", "8-bit XI",
    ]);
    let differences: Vec<_> = seen.symmetric_difference(&expected).collect();
    assert!(differences.is_empty(), "{differences:?}");
    assert!(highest_cid > 127, "no CID took two octets");
}

#[test]
fn a_header_decodes_from_every_reference_in_the_window() {
    for seed in 0..SEEDS {
        let run = Run::new(seed, 15, ONE_TALKER);
        let mut decoder = run.decoder();
        let mut references: Vec<Decoder> = Vec::new();
        for index in 0..run.sent.len() {
            for reference in references.iter().rev().take(run.config.window.into()) {
                run.restore(&mut reference.clone(), index);
            }
            run.restore(&mut decoder, index);
            references.push(decoder.clone());
        }
    }
}

#[test]
fn losses_within_the_window_cost_nothing_else() {
    let mut losses = 0;
    for run in channels() {
        let mut rng = Rng::with_seed(run.seed);
        let mut decoder = run.decoder();
        let mut lost_in_a_row = BTreeMap::new();
        for (index, sent) in run.sent.iter().enumerate() {
            let lost = lost_in_a_row.entry(sent.report.cid).or_insert(0);
            // A context's opening is repeated `repetitions` times, which may be below the window.
            let limit = match sent.report.packet_type {
                PacketType::Ir => run.config.repetitions,
                _ => run.config.window,
            };
            if *lost + 1 < limit && rng.bool() {
                *lost += 1;
                losses += 1;
            } else {
                *lost = 0;
                run.restore(&mut decoder, index);
            }
        }
    }
    assert!(losses > 5000, "{losses}");
}

/// Nothing after an IR may lean on what came before it, such as a stride or a CSRC item.
#[test]
fn a_listener_can_start_at_any_ir() {
    let mut entries = 0;
    for seed in 0..SEEDS {
        let run = Run::new(seed, 15, ONE_TALKER);
        for (start, sent) in run.sent.iter().enumerate() {
            if sent.report.packet_type == PacketType::Ir {
                entries += 1;
                let mut decoder = run.decoder();
                for index in (start..run.sent.len()).take(60) {
                    run.restore(&mut decoder, index);
                }
            }
        }
    }
    assert!(entries > 5 * SEEDS, "{entries}");
}
