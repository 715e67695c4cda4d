//! Voice codecs and their modes.

use std::fmt;
use std::str::FromStr;

/// A codec, and the speech bits in a 20 ms frame of each mode.
#[derive(Debug, PartialEq, Eq)]
struct Family {
    name: &'static str,
    samples_per_frame: u32,
    /// The payload's own header.
    header_bits: u32,
    modes: &'static [u32],
}

/// AMR and AMR-WB are in the bandwidth-efficient format (RFC 4867 4.3), and EVS in the compact
/// one (TS 26.445 A.2.1), which has no header.
static FAMILIES: [Family; 3] = [
    Family {
        name: "amr-wb",
        samples_per_frame: 320,
        header_bits: 10,
        modes: &[132, 177, 253, 285, 317, 365, 397, 461, 477],
    },
    Family {
        name: "amr",
        samples_per_frame: 160,
        header_bits: 10,
        modes: &[95, 103, 118, 134, 148, 159, 204, 244],
    },
    Family {
        name: "evs",
        samples_per_frame: 320,
        header_bits: 0,
        modes: &[144, 160, 192, 264, 328, 488],
    },
];

/// A codec mode, written with its kbit/s: `amr-wb-12.65`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Codec {
    family: &'static Family,
    speech_bits: u32,
}

impl Codec {
    fn all() -> impl Iterator<Item = Self> {
        FAMILIES.iter().flat_map(|family| {
            (family.modes.iter()).map(move |&speech_bits| Self {
                family,
                speech_bits,
            })
        })
    }

    pub(super) fn payload_len(self) -> usize {
        (self.family.header_bits + self.speech_bits).div_ceil(8) as usize
    }

    pub(super) fn samples_per_frame(self) -> u32 {
        self.family.samples_per_frame
    }

    fn kbit_per_second(self) -> f64 {
        f64::from(self.speech_bits) / 20.0
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.family.name, self.kbit_per_second())
    }
}

impl FromStr for Codec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, rate) = text.trim().rsplit_once('-').unwrap_or_default();
        let is_meant = |codec: &Self| {
            codec.family.name.eq_ignore_ascii_case(name)
                && rate.parse() == Ok(codec.kbit_per_second())
        };
        Self::all().find(is_meant).ok_or_else(|| {
            let names: Vec<_> = Self::all().map(|codec| codec.to_string()).collect();
            format!("expected one of {}", names.join(", "))
        })
    }
}
