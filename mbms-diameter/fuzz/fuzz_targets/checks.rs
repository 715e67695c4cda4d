//! What must hold for any input. The fuzzer and the property tests share it.

use mbms_diameter::FilterRule;
use mbms_diameter::codec::{Group, Message};
use mbms_diameter::mb2c::{Gaa, Gar, Gnr};
use mbms_diameter::sgmb::{Raa, Rar, Str};

/// Takes `octets` as a whole message, and as the AVPs of one.
pub(crate) fn codec(octets: &[u8]) {
    let first_word = 0x0100_0000 | (20 + octets.len() as u32);
    let header = [first_word, 0xc080_0036, 16_777_335, 1, 2]
        .map(u32::to_be_bytes)
        .concat();
    for frame in [octets.to_vec(), [&header, octets].concat()] {
        let Ok(message) = Message::decode(frame.into()) else {
            continue;
        };
        assert_eq!(
            Message::decode(message.encode().into()).as_ref(),
            Ok(&message)
        );
        let _ = (
            message.avps().check(),
            message.route(),
            message.fingerprint(),
        );
        is_stable::<Gaa>(&message);
        is_stable::<Gar>(&message);
        is_stable::<Gnr>(&message);
        is_stable::<Raa>(&message);
        is_stable::<Rar>(&message);
        is_stable::<Str>(&message);
    }
}

/// What was read can be written, and then reads the same.
fn is_stable<G: Group>(message: &Message) {
    if let Ok(body) = message.body::<G>() {
        // Values past their limit are cut to it when written, so compare from the second round.
        let written = body.to_avps();
        assert_eq!(
            G::from_avps(&written).map(|again| again.to_avps()),
            Ok(written)
        );
    }
}

pub(crate) fn filter(text: &str) {
    if let Ok(rule) = text.parse::<FilterRule>() {
        assert_eq!(rule.to_string().parse(), Ok(rule));
    }
}
