//! Flow-Description: an IPFilterRule (RFC 6733 4.3.1) within the limits of TS 29.214 5.3.8.

use std::fmt;
use std::iter::Peekable;
use std::net::{IpAddr, SocketAddr};
use std::str::{FromStr, SplitWhitespace};

use ipnet::IpNet;

use crate::InvalidText;

const UDP: u8 = 17;

/// One flow, such as `permit out 17 from any to 239.1.1.1 5000`, read in any case and spacing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct FilterRule {
    /// The IP protocol, or `None` for any.
    pub protocol: Option<u8>,
    /// The sender.
    pub source: Endpoint,
    /// The receiver.
    pub destination: Endpoint,
}

/// One end of a [`FilterRule`]. `None` matches anything.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Endpoint {
    /// The addresses.
    pub addresses: Option<IpNet>,
    /// The port.
    pub port: Option<u16>,
}

impl FilterRule {
    /// UDP from anywhere to `destination`.
    pub fn udp_to(destination: SocketAddr) -> Self {
        Self {
            protocol: Some(UDP),
            source: Endpoint::default(),
            destination: Endpoint {
                addresses: Some(destination.ip().into()),
                port: Some(destination.port()),
            },
        }
    }

    /// Whether the rule can match UDP.
    pub fn covers_udp(&self) -> bool {
        self.protocol.is_none_or(|protocol| protocol == UDP)
    }
}

type Words<'a> = Peekable<SplitWhitespace<'a>>;

fn expect(words: &mut Words, allowed: &[&str], rule: &'static str) -> Result<(), InvalidText> {
    words
        .next_if(|word| allowed.contains(word))
        .map(drop)
        .ok_or(InvalidText(rule))
}

impl FromStr for FilterRule {
    type Err = InvalidText;

    fn from_str(text: &str) -> Result<Self, InvalidText> {
        // C programs are apt to send the terminating NUL.
        let text = text.trim_end_matches('\0').to_ascii_lowercase();
        let text = text.split('/').map(str::trim).collect::<Vec<_>>().join("/");
        let words = &mut text.split_whitespace().peekable();
        expect(words, &["permit"], "a flow must begin with \"permit\"")?;
        // A broadcast has one direction, and servers differ in what they call it.
        expect(words, &["out", "in"], "the direction must be \"out\"")?;
        let protocol = match words.next().unwrap_or_default() {
            "ip" => None,
            "udp" => Some(UDP),
            number => Some(
                number
                    .parse()
                    .map_err(|_| InvalidText("the protocol must be a number or \"ip\""))?,
            ),
        };
        expect(words, &["from"], "\"from\" must follow the protocol")?;
        let source = Endpoint::parse(words)?;
        expect(words, &["to"], "\"to\" must follow the source")?;
        let destination = Endpoint::parse(words)?;
        if words.next().is_some() {
            return Err(InvalidText("options are not allowed"));
        }
        match source.addresses.zip(destination.addresses) {
            Some((from, to)) if from.addr().is_ipv4() != to.addr().is_ipv4() => {
                Err(InvalidText("source and destination differ in IP version"))
            }
            _ => Ok(Self {
                protocol,
                source,
                destination,
            }),
        }
    }
}

impl Endpoint {
    fn parse(words: &mut Words) -> Result<Self, InvalidText> {
        let addresses = match words.next().unwrap_or_default() {
            "any" => None,
            word => {
                let net = word
                    .parse::<IpNet>()
                    .or(word.parse::<IpAddr>().map(IpNet::from));
                let rule = InvalidText("an address must be \"any\", an IP address or a prefix");
                Some(net.map_err(|_| rule)?.trunc())
            }
        };
        let port = words
            .next_if(|word| word.starts_with(|first: char| first.is_ascii_digit()))
            .map(str::parse)
            .transpose()
            .map_err(|_| {
                InvalidText("a port must be one number up to 65535, not a list or range")
            })?;
        Ok(Self { addresses, port })
    }
}

impl fmt::Display for FilterRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let protocol = self
            .protocol
            .map_or("ip".into(), |number| number.to_string());
        write!(
            f,
            "permit out {protocol} from {} to {}",
            self.source, self.destination
        )
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.addresses {
            None => f.write_str("any")?,
            Some(net) if net.prefix_len() == net.max_prefix_len() => write!(f, "{}", net.addr())?,
            Some(net) => write!(f, "{net}")?,
        }
        self.port.map_or(Ok(()), |port| write!(f, " {port}"))
    }
}
