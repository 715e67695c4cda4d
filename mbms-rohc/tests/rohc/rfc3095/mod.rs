//! The decompressor takes every format of RFC 3095, also those that our compressor never sends.

pub(crate) mod cases;
pub(crate) mod peer;

use std::iter;

use mbms_rohc::{DecompressError, Decompressor, DecompressorConfig, PacketType, Restored, Version};

use self::peer::Peer;
use crate::support::{MS, Packet, decompress_all};

fn peers() -> impl Iterator<Item = Peer> {
    let all = [
        cases::base_headers_and_extensions,
        cases::changes,
        cases::corners,
    ];
    all.into_iter().flat_map(|cases| cases())
}

fn config() -> DecompressorConfig {
    DecompressorConfig::new(Version::V1, 15)
}

#[test]
fn every_format_is_read_whether_or_not_time_follows_the_timestamp() {
    let mut faults = Vec::new();
    for (Peer { steps, .. }, timing) in (0..3).flat_map(|timing| peers().zip(iter::repeat(timing)))
    {
        let mut decompressor = Decompressor::new(config()).unwrap();
        let mut check = |index: usize, result: Result<Restored<'_>, DecompressError>| {
            let step = &steps[index];
            let read = result.map(|restored| (restored.packet_type, restored.packet == step.ip));
            if read != Ok((step.packet_type, true)) {
                faults.push(format!("{}, timing {timing}: {read:?}", step.picture));
            }
        };
        for (index, step) in steps.iter().enumerate() {
            let nanos = [step.nanos, index as u64 * 20 * MS, 0][timing];
            decompressor.decompress(&step.rohc, nanos, index, &mut check);
        }
        decompressor.flush(&mut check);
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn every_truncation_is_refused_and_harms_nothing() {
    for Peer { steps, .. } in peers() {
        for (index, step) in steps.iter().enumerate() {
            for len in 0..step.header_len {
                let mut packets: Vec<_> = steps.iter().map(|step| (0, &step.rohc[..])).collect();
                packets.insert(index, (0, &step.rohc[..len]));
                let mut outcomes = decompress_all(config(), packets);
                let place = format!("{} cut to {len}", step.picture);
                assert!(outcomes.remove(index).is_err(), "{place}");
                assert_eq!(outcomes[index].as_ref(), Ok(&step.ip), "{place}");
            }
        }
    }
}

#[test]
fn padding_and_feedback_are_skipped() {
    let prefixes: [&[u8]; 4] = [
        &[0xe0, 0xe0],
        &[0xf1, 0x2a],
        &[0xf0, 9, 0xe0, 0xfd, 0xf1, 4, 5, 6, 7, 8, 9],
        &[0xe0, 0xf2, 0x10, 0x2a, 0xf1, 0x2b],
    ];
    for prefix in prefixes {
        for Peer { steps, .. } in cases::changes() {
            let packets: Vec<_> = steps
                .iter()
                .map(|step| [prefix, &step.rohc].concat())
                .collect();
            let outcomes = decompress_all(config(), packets.iter().map(|rohc| (0, &rohc[..])));
            assert!(
                outcomes
                    .into_iter()
                    .eq(steps.into_iter().map(|step| Ok(step.ip)))
            );
        }
    }
    let alone = decompress_all(config(), [(0, prefixes[1])]);
    assert_eq!(alone, [Err(DecompressError::NoPayload)]);
}

#[test]
fn an_ir_without_a_dynamic_chain_prepares_for_an_ir_dyn() {
    let mut peer = Peer::new(Packet::voice(), false);
    let dynamic = "xf802 crc8:8 tos:8 ttl:8 id:16 xa000 checksum:16 sn:16";
    peer.send(PacketType::Ir, "xfc02 crc8:8 x4011 ends", |_| {})
        .send(PacketType::Uo0, "0 sn:4 crc3:3", |_| {})
        .send(PacketType::IrDyn, dynamic, |_| {});
    let [ir, early, dynamic] = &peer.steps[..] else {
        unreachable!()
    };
    let packets = [
        &dynamic.rohc,
        &ir.rohc[..ir.header_len],
        &early.rohc,
        &dynamic.rohc,
    ];
    let outcomes = decompress_all(config(), packets.map(|rohc| (0, rohc)));
    use DecompressError::{NoContext, NoPayload};
    let expected = [
        Err(NoContext),
        Err(NoPayload),
        Err(NoContext),
        Ok(dynamic.ip.clone()),
    ];
    assert_eq!(outcomes, expected);
}
