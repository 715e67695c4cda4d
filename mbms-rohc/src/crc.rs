//! Interim CRC-8.
pub(crate) fn crc8(data: &[u8]) -> u8 {
    data.iter().fold(0xff, |crc, octet| {
        (0..8).fold(crc ^ octet, |c, _| {
            (c >> 1) ^ if c & 1 == 1 { 0xe0 } else { 0 }
        })
    })
}
