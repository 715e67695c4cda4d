//! A talk burst, as heard by a listener who joins late and later loses twenty packets.

use std::error::Error;
use std::time::Duration;

use mbms_rohc::{
    Compressor, CompressorConfig, DecompressError, Decompressor, DecompressorConfig, Profile,
    Restored, Time, Treatment, Version,
};

const MAX_CID: u16 = 15;
const FRAME_NANOS: u64 = 20_000_000;

/// The IPv6 packet of one voice frame.
fn voice(frame: u16) -> Vec<u8> {
    let mut packet = vec![0x60, 0, 0, 0, 0, 53, 17, 64];
    packet.extend(0x2001_0db8_0000_0000_0000_0000_0000_0004_u128.to_be_bytes());
    packet.extend(0xff3e_0000_0000_0000_0000_0000_8000_0001_u128.to_be_bytes());
    packet.extend(
        [5004, 5004, 53, 0, 0x8061, frame]
            .map(u16::to_be_bytes)
            .concat(),
    );
    packet.extend(
        [320 * u32::from(frame), 0x5eed]
            .map(u32::to_be_bytes)
            .concat(),
    );
    packet.extend([frame as u8; 33]);
    packet
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut compressor = Compressor::new(CompressorConfig::new(Version::V2, MAX_CID))?;
    let mut listener = Decompressor::new(DecompressorConfig::new(Version::V2, MAX_CID))?;
    let treatment = Treatment::new(Profile::RtpV2, Duration::from_millis(500));
    let report = |frame: u16, result: Result<Restored<'_>, DecompressError>| match result {
        Ok(restored) if restored.packet == voice(frame) => println!("{:50}{frame} restored", ""),
        Ok(_) => println!("{:50}{frame} is wrong", ""),
        Err(error) => println!("{:50}{frame} dropped: {error}", ""),
    };

    let mut rohc = Vec::new();
    for frame in 1..=90 {
        let nanos = u64::from(frame) * FRAME_NANOS;
        let made = compressor.compress(
            &voice(frame),
            Time::from_nanos(nanos),
            |_| treatment,
            &mut rohc,
        )?;
        let (format, octets, reason) = (made.packet_type, made.header_out, made.reason);
        println!("{frame:2} sent as {format:9} in {octets:2} octets: {reason}");
        if frame > 24 && !(55..75).contains(&frame) {
            listener.decompress(&rohc, nanos, frame, report);
        }
    }
    listener.flush(report);
    Ok(())
}
