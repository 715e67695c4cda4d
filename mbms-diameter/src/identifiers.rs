//! What names a network, a service and a bearer.

use std::fmt;
use std::str::FromStr;

use crate::codec::{Avp, Fault, Value};

/// Text does not have the form that was expected.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidText(pub(crate) &'static str);

/// A network, written `MCC-MNC` as in `001-01`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Plmn(pub(crate) [u8; 3]);

/// Stands for the third digit of a two-digit MNC (TS 24.008 10.5.1.3).
const FILLER: u8 = 0xf;

impl FromStr for Plmn {
    type Err = InvalidText;

    fn from_str(text: &str) -> Result<Self, InvalidText> {
        let digits = |part: &str| -> Option<Vec<u8>> {
            part.chars()
                .map(|digit| Some(digit.to_digit(16)? as u8))
                .collect()
        };
        let parse = || {
            let (mcc, mnc) = text.split_once(['-', '/'])?;
            let [mcc1, mcc2, mcc3] = digits(mcc)?.try_into().ok()?;
            let (mnc1, mnc2, mnc3) = match digits(mnc)?[..] {
                [first, second] => (first, second, FILLER),
                [first, second, third] => (first, second, third),
                _ => return None,
            };
            Some(Self([mcc2 << 4 | mcc1, mnc3 << 4 | mcc3, mnc2 << 4 | mnc1]))
        };
        parse().ok_or(InvalidText("a PLMN is MCC-MNC, such as 001-01"))
    }
}

impl Plmn {
    /// 001-01, the network for tests.
    pub const TEST: Self = Self([0x00, 0xf1, 0x10]);

    /// Whether each digit is decimal. Others are carried all the same, since peers send them.
    pub fn is_decimal(self) -> bool {
        self.to_string()
            .bytes()
            .all(|octet| !octet.is_ascii_alphabetic())
    }
}

impl fmt::Display for Plmn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [(mcc2, mcc1), (mnc3, mcc3), (mnc2, mnc1)] = self.0.map(|pair| (pair >> 4, pair & 0xf));
        write!(f, "{mcc1:x}{mcc2:x}{mcc3:x}-{mnc1:x}{mnc2:x}")?;
        match mnc3 {
            FILLER => Ok(()),
            digit => write!(f, "{digit:x}"),
        }
    }
}

/// A Temporary Mobile Group Identity, written as its six octets in hex: `00000100f110`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tmgi(pub [u8; 6]);

impl Tmgi {
    /// The TMGI with the low 24 bits of `service_id`.
    pub fn new(service_id: u32, plmn: Plmn) -> Self {
        let ([_, a, b, c], [d, e, f]) = (service_id.to_be_bytes(), plmn.0);
        Self([a, b, c, d, e, f])
    }
}

impl FromStr for Tmgi {
    type Err = InvalidText;

    fn from_str(text: &str) -> Result<Self, InvalidText> {
        hex::FromHex::from_hex(text)
            .map(Self)
            .map_err(|_| InvalidText("a TMGI is 12 hex digits, such as 00000100f110"))
    }
}

impl fmt::Display for Tmgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl Value for Tmgi {
    fn decode(avp: &Avp) -> Result<Self, Fault> {
        Value::decode(avp).map(Self)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.0);
    }
}

/// MBMS-Flow-Identifier, which tells apart the bearers of one TMGI.
pub type FlowId = u16;

serde_as_text!(Plmn, Tmgi);
