//! What must hold for any input. The fuzzer and the property tests share it.

use mbms_rohc::{DecompressError, Decompressor, DecompressorConfig, MAX_CID, Restored, Version};

/// The decompressor reports each packet once, whatever arrives and whenever.
///
/// The first octet gives the settings. Then each packet has an octet of delay, one of length, and
/// its octets.
pub(crate) fn decompress(input: &[u8]) {
    let [settings, rest @ ..] = input else {
        return;
    };
    let version = [Version::V1, Version::V2][usize::from(settings & 1)];
    let mut config =
        DecompressorConfig::new(version, [15, MAX_CID][usize::from(settings >> 1 & 1)]);
    (config.in_order, config.window) = (settings & 4 != 0, 1 + (settings >> 3) % 14);
    let mut decompressor = Decompressor::new(config).unwrap();

    let mut reported = Vec::new();
    let mut report = |index: usize, result: Result<Restored<'_>, DecompressError>| {
        assert!(
            result
                .iter()
                .all(|restored| restored.header_out <= restored.packet.len())
        );
        reported.push(index);
    };
    let (mut rest, mut nanos, mut count) = (rest, 0_u64, 0);
    while let [delay, len, tail @ ..] = rest {
        let packet;
        (packet, rest) = tail.split_at(tail.len().min((*len).into()));
        // From nothing to centuries, so that the clock also goes back.
        nanos = nanos.wrapping_add(u64::from(delay & 3) << (delay >> 2));
        decompressor.decompress(packet, nanos, count, &mut report);
        count += 1;
    }
    decompressor.flush(&mut report);
    if settings & 4 == 0 {
        reported.sort_unstable();
    }
    assert!(reported.into_iter().eq(0..count));
}
