//! Values that are written as text: rates, ranges and prefixes.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// Bits a second, written with a unit: `64 kbit/s`, `1.5 Mbit/s`, `2Mbps`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BitRate(pub u64);

/// The text is no [`BitRate`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a rate is a number with bit/s, kbit/s, Mbit/s or Gbit/s, such as \"64 kbit/s\"")]
#[non_exhaustive]
pub struct InvalidBitRate;

const PREFIXES: [(&str, u64); 4] = [("G", 1_000_000_000), ("M", 1_000_000), ("k", 1000), ("", 1)];

impl FromStr for BitRate {
    type Err = InvalidBitRate;

    fn from_str(text: &str) -> Result<Self, InvalidBitRate> {
        // "Bps" with a capital would be octets, so only the prefix is read in either case.
        let scaled = ["bit/s", "bps"]
            .iter()
            .find_map(|unit| text.trim().strip_suffix(unit));
        let scaled = scaled.ok_or(InvalidBitRate)?;
        let number = scaled.trim_end_matches(char::is_alphabetic);
        let named = PREFIXES
            .iter()
            .find(|(prefix, _)| prefix.eq_ignore_ascii_case(&scaled[number.len()..]));
        let (_, factor) = named.ok_or(InvalidBitRate)?;
        let rate = number.trim().parse::<f64>().map_err(|_| InvalidBitRate)? * *factor as f64;
        (0.0..=1e15)
            .contains(&rate)
            .then(|| Self(rate.round() as u64))
            .ok_or(InvalidBitRate)
    }
}

impl fmt::Display for BitRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (prefix, factor) = PREFIXES
            .into_iter()
            .find(|(_, factor)| self.0 >= *factor)
            .unwrap_or(("", 1));
        f.pad(&format!("{} {prefix}bit/s", self.0 as f64 / factor as f64))
    }
}

impl<'de> Deserialize<'de> for BitRate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text =
            String::deserialize(deserializer).map_err(|_| D::Error::custom(InvalidBitRate))?;
        text.parse().map_err(D::Error::custom)
    }
}

/// Numbers up to `MAX`: one, or `"first-last"`. Either end may be hex, after `0x`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Span<const MAX: u32> {
    /// The lowest.
    pub first: u32,
    /// The highest.
    pub last: u32,
}

/// Ports, or service area codes.
pub type Span16 = Span<0xffff>;
pub(crate) type Span24 = Span<0xff_ffff>;

impl<const MAX: u32> Span<MAX> {
    pub(crate) fn contains(self, number: u32) -> bool {
        (self.first..=self.last).contains(&number)
    }

    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    /// Each number once, beginning at `cursor` if that lies within.
    pub fn round_from(self, cursor: u32) -> impl Iterator<Item = u32> {
        let start = if self.contains(cursor) {
            cursor
        } else {
            self.first
        };
        (start..=self.last).chain(self.first..start)
    }

    fn parse(text: &str) -> Option<Self> {
        let number = |text: &str| match text.trim().strip_prefix("0x") {
            Some(digits) => u32::from_str_radix(digits, 16).ok(),
            None => text.trim().parse().ok(),
        };
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        Some(Self {
            first: number(first)?,
            last: number(last)?,
        })
    }
}

impl<'de, const MAX: u32> Deserialize<'de> for Span<MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Written {
            One(u32),
            Text(String),
        }
        let span = match Written::deserialize(deserializer) {
            Ok(Written::One(only)) => Some(Self {
                first: only,
                last: only,
            }),
            Ok(Written::Text(text)) => Self::parse(&text),
            Err(_) => None,
        };
        span.filter(|span| span.first <= span.last && span.last <= MAX)
            .ok_or_else(|| {
                D::Error::custom(format!(
                    "must be a number up to {MAX}, or a rising range such as \"10-20\""
                ))
            })
    }
}

/// A prefix, or one address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Prefix(pub IpNet);

impl TryFrom<String> for Prefix {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let net = text
            .parse::<IpNet>()
            .or(text.parse::<IpAddr>().map(IpNet::from));
        net.map(|net| Self(net.trunc()))
            .map_err(|_| "must be an IP address, or a prefix such as \"192.0.2.0/24\"")
    }
}

/// A Diameter identity, which is compared without regard to case.
pub(super) fn lower_case<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    String::deserialize(deserializer).map(|name| name.to_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_need_a_unit_of_bits() {
        for (text, rate) in [
            ("64 kbit/s", 64_000),
            ("1.5Mbps", 1_500_000),
            (" 2 Gbit/s ", 2_000_000_000),
            ("0bps", 0),
        ] {
            assert_eq!(text.parse(), Ok(BitRate(rate)));
            assert_eq!(BitRate(rate).to_string().parse(), Ok(BitRate(rate)));
        }
        for text in [
            "64000",
            "64k",
            "8 kBps",
            "-1 bit/s",
            "NaN bit/s",
            "1e99 bps",
            "1 Tbit/s",
            "é bps",
        ] {
            assert_eq!(text.parse::<BitRate>(), Err(InvalidBitRate), "{text}");
        }
    }
}
