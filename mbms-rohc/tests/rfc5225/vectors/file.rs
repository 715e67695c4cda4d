//! The syntax of the vector files. `#` starts a comment.
//!
//! | Line | Meaning |
//! |---|---|
//! | `case MAX_CID NAME` | A new channel |
//! | `accept MILLIS FORMAT` | A packet that arrives then, and must be restored |
//! | `emit MILLIS FORMAT` | The same, and the smallest header, so the compressor must send it |
//! | `refuse MILLIS FORMAT` | A packet that must not be delivered |
//! | `HEX` | Octets of its ROHC header |
//! | `= HEX HEX HEX` | The IP, UDP and RTP headers that it stands for |

/// What follows every header.
pub(super) const PAYLOAD: [u8; 2] = [0xc0, 0xde];

pub(super) struct Case {
    pub(super) max_cid: u16,
    pub(super) steps: Vec<Step>,
}

pub(super) struct Step {
    /// The file, line and case, for messages.
    pub(super) place: String,
    pub(super) emitted: bool,
    pub(super) millis: u64,
    pub(super) format: &'static str,
    pub(super) header: Vec<u8>,
    /// The whole IP packet, unless the header must be refused.
    pub(super) ip: Option<Vec<u8>>,
}

impl Step {
    pub(super) fn rohc(&self) -> Vec<u8> {
        [&self.header[..], &PAYLOAD].concat()
    }
}

fn unhex(digits: &str) -> impl Iterator<Item = u8> {
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
}

pub(super) fn cases() -> Vec<Case> {
    let mut cases: Vec<Case> = Vec::new();
    for (file, text) in [
        ("formats.txt", include_str!("formats.txt")),
        ("others.txt", include_str!("others.txt")),
        ("refused.txt", include_str!("refused.txt")),
    ] {
        let mut name = String::new();
        for (number, line) in (1..).zip(text.lines()) {
            let words: Vec<_> = line
                .split_whitespace()
                .take_while(|&word| word != "#")
                .collect();
            match words[..] {
                [] => {}
                ["case", max_cid, ref title @ ..] => {
                    name = title.join(" ");
                    cases.push(Case {
                        max_cid: max_cid.parse().unwrap(),
                        steps: Vec::new(),
                    });
                }
                [verb @ ("accept" | "emit" | "refuse"), millis, format] => {
                    cases.last_mut().unwrap().steps.push(Step {
                        place: format!("{file}:{number} ({name})"),
                        emitted: verb == "emit",
                        millis: millis.parse().unwrap(),
                        format,
                        header: Vec::new(),
                        ip: (verb != "refuse").then(Vec::new),
                    });
                }
                ["=", ip, udp, rtp] => {
                    let packet = last_step(&mut cases).ip.as_mut().unwrap();
                    packet.extend([ip, udp, rtp].into_iter().flat_map(unhex).chain(PAYLOAD));
                }
                [octets] => last_step(&mut cases).header.extend(unhex(octets)),
                _ => panic!("{file}:{number}: unknown syntax"),
            }
        }
    }
    cases
}

fn last_step(cases: &mut [Case]) -> &mut Step {
    cases.last_mut().unwrap().steps.last_mut().unwrap()
}
