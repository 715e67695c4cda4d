//! Octets worked out from RFC 5225's notation, with CRCs computed outside the library.

mod file;

use std::collections::BTreeSet;
use std::time::Duration;

use mbms_rohc::{
    Compressor, CompressorConfig, DecompressError, Decompressor, DecompressorConfig, Profile,
    Restored, Time, Treatment, UdpFlow, Version,
};

use crate::literal::Decoder;
use crate::traffic::seal;
use file::{Case, Step, cases};

const NANOS_PER_MILLI: u64 = 1_000_000;

/// A format's name and an IP packet, or the reason for delivering none.
type Verdict = Result<(&'static str, Vec<u8>), &'static str>;

type Judge = fn(u16, &[(u64, Vec<u8>)]) -> Vec<Verdict>;

fn literal(max_cid: u16, packets: &[(u64, Vec<u8>)]) -> Vec<Verdict> {
    let mut decoder = Decoder::new(max_cid);
    let decoded = packets
        .iter()
        .map(|(millis, packet)| decoder.decode(packet, *millis));
    decoded
        .map(|result| result.map(|decoded| (decoded.format, decoded.packet)))
        .collect()
}

fn library(max_cid: u16, packets: &[(u64, Vec<u8>)]) -> Vec<Verdict> {
    let mut decompressor =
        Decompressor::new(DecompressorConfig::new(Version::V2, max_cid)).unwrap();
    let mut verdicts = vec![None; packets.len()];
    let mut report = |index: usize, result: Result<Restored, DecompressError>| {
        let verdict =
            result.map(|restored| (restored.packet_type.name(), restored.packet.to_vec()));
        verdicts[index] = Some(verdict.map_err(DecompressError::name));
    };
    for (index, (millis, packet)) in packets.iter().enumerate() {
        decompressor.expire(millis * NANOS_PER_MILLI, &mut report);
        decompressor.decompress(packet, millis * NANOS_PER_MILLI, index, &mut report);
    }
    decompressor.flush(&mut report);
    verdicts.into_iter().map(Option::unwrap).collect()
}

fn arrivals(steps: &[Step]) -> Vec<(u64, Vec<u8>)> {
    steps
        .iter()
        .map(|step| (step.millis, step.rohc()))
        .collect()
}

fn check_every_vector(judge: Judge) {
    let mut faults = Vec::new();
    let mut formats = BTreeSet::new();
    for Case { max_cid, steps } in cases() {
        for (step, verdict) in steps.iter().zip(judge(max_cid, &arrivals(&steps))) {
            if verdict.clone().ok() != step.ip.clone().map(|ip| (step.format, ip)) {
                faults.push(format!("{}: {verdict:02x?}", step.place));
            }
            formats.extend(verdict.map(|(format, _)| format));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert_eq!(formats.len(), 12, "{formats:?}");
}

#[test]
fn the_literal_decoder_reads_every_vector() {
    check_every_vector(literal);
}

#[test]
fn the_decompressor_reads_every_vector() {
    check_every_vector(library);
}

#[test]
fn the_decompressor_refuses_every_truncation() {
    for Case { max_cid, steps } in cases() {
        for (index, step) in steps.iter().enumerate() {
            for length in 0..step.header.len() {
                let mut packets = arrivals(&steps[..index]);
                packets.push((step.millis, step.header[..length].to_vec()));
                let verdict = &library(max_cid, &packets)[index];
                assert!(verdict.is_err(), "{} cut to {length}", step.place);
            }
        }
    }
}

/// The packet that steady speech would have had `count` packets before that of this IR.
fn before(ir: &Step, count: u16) -> Vec<u8> {
    fn subtract(field: &mut [u8], amount: u32) {
        let value = field
            .iter()
            .fold(0, |value, &octet| value << 8 | u32::from(octet));
        field.copy_from_slice(&value.wrapping_sub(amount).to_be_bytes()[4 - field.len()..]);
    }
    let mut packet = ir.ip.clone().unwrap();
    let ipv4 = packet[0] == 0x45;
    let rtp = if ipv4 { 28 } else { 48 };
    // The only stride that an emitted IR names is 320, at its end.
    let stride = if ir.header.ends_with(&[0x81, 0x40]) {
        320
    } else {
        160
    };
    subtract(&mut packet[rtp + 2..rtp + 4], count.into());
    subtract(&mut packet[rtp + 4..rtp + 8], stride * u32::from(count));
    if ipv4 {
        let ip_id = &mut packet[4..6];
        if ir.place.contains("byte-swapped") {
            ip_id.reverse();
            subtract(ip_id, count.into());
            ip_id.reverse();
        } else if ip_id != [0, 0] {
            subtract(ip_id, count.into());
        }
        seal(&mut packet);
    }
    packet
}

/// With a window of one, the smallest safe header depends on the packet before it alone.
#[test]
fn the_compressor_emits_the_smallest_header() {
    let policy = |_: &UdpFlow| Treatment::new(Profile::RtpV2, Duration::from_secs(3600));
    let mut faults = Vec::new();
    let mut formats = BTreeSet::new();
    for Case { max_cid, steps } in cases().into_iter().filter(|case| case.steps[0].emitted) {
        let mut config = CompressorConfig::new(Version::V2, max_cid);
        config.window = 1;
        config.repetitions = 1;
        let mut compressor = Compressor::new(config).unwrap();
        let mut rohc = Vec::new();
        // The compressor first learns the stride and the IP-ID behaviour that the IR names.
        for count in (1..=20).rev() {
            let time = Time::from_nanos(u64::from(400 - 20 * count) * NANOS_PER_MILLI);
            compressor
                .compress(&before(&steps[0], count), time, policy, &mut rohc)
                .unwrap();
        }
        compressor.force_full_headers();
        for step in &steps {
            let time = Time::from_nanos((400 + step.millis) * NANOS_PER_MILLI);
            compressor
                .compress(step.ip.as_ref().unwrap(), time, policy, &mut rohc)
                .unwrap();
            if step.emitted {
                formats.insert(step.format);
                if rohc != step.rohc() {
                    faults.push(format!("{}: {rohc:02x?}", step.place));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert_eq!(formats.len(), 11, "{formats:?}");
}

/// A pt_0_crc3 header can begin like an IP header, and a Normal packet has no CRC.
#[test]
fn voice_is_not_taken_for_profile_0x0000_when_its_irs_are_lost() {
    let policy = |_: &UdpFlow| Treatment::new(Profile::RtpV2, Duration::from_millis(500));
    let ir = &cases()[0].steps[0];
    let voice = |count: u16| {
        let mut packet = before(ir, count);
        // A voice frame's length, in the IP and UDP headers too.
        packet.extend([0; 31]);
        packet[3] += 31;
        packet[25] += 31;
        seal(&mut packet);
        packet
    };
    for first in 0..16 {
        let mut compressor = Compressor::new(CompressorConfig::new(Version::V2, 0)).unwrap();
        let mut floor_control = voice(0);
        floor_control[29] = 204;
        let mut sent = vec![(0, floor_control)];
        sent.extend((0..40).map(|n| (3000 + 20 * u64::from(n), voice(first + 40 - n))));
        let mut packets = sent.clone();
        for ((millis, ip), (_, rohc)) in sent.iter().zip(&mut packets) {
            let time = Time::from_nanos(millis * NANOS_PER_MILLI);
            compressor.compress(ip, time, policy, rohc).unwrap();
        }
        sent.drain(1..4);
        packets.drain(1..4);
        let verdicts = library(0, &packets);
        assert!(verdicts[0].is_ok() && verdicts.last().unwrap().is_ok());
        for ((millis, ip), verdict) in sent.iter().zip(verdicts) {
            if let Ok((_, packet)) = verdict {
                assert_eq!(&packet, ip, "at {millis} ms");
            }
        }
    }
}
