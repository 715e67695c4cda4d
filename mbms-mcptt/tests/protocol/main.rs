//! The formats and the state machine. `mbms-cli/tests/control` has them judged by tshark,
//! libsrtp and sipp.

mod bodies;
mod conversation;
mod messages;
mod properties;

fn octets(text: &str) -> Vec<u8> {
    hex::decode(text.replace([' ', '\n'], "")).unwrap()
}
