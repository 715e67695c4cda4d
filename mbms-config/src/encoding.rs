//! From the octets of a file to its text.

/// The text with `\n` line ends, or the line on which it cannot be read.
pub fn decode(octets: &[u8]) -> Result<String, usize> {
    // Without a mark, UTF-16 shows by the zero in its first character, which is ASCII in TOML,
    // JSON and XML.
    let text = match octets {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(octets, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(octets, u16::from_be_bytes),
        _ => String::from_utf8(octets.into()).map_err(|error| {
            String::from_utf8_lossy(&octets[..error.utf8_error().valid_up_to()]).into_owned()
        }),
    };
    let text = text.map_err(|readable| 1 + readable.matches('\n').count())?;
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

/// The text, or as an error the part before the fault.
fn utf16(octets: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd) = octets.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match character {
            Ok(character) => text.push(character),
            Err(_) => return Err(text),
        }
    }
    if odd.is_empty() { Ok(text) } else { Err(text) }
}
