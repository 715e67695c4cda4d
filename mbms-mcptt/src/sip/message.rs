//! SIP messages as octets.

use std::net::SocketAddr;

use bytes::Bytes;
use ezk_sip_types::header::typed::{FromTo, Via};
use ezk_sip_types::msg::{Line, MessageLine, PullParser};
use ezk_sip_types::parse::Parse;
use ezk_sip_types::{Headers, Name, StatusCode};

use super::address::record_in;
use super::{Address, Side, Transport};
use crate::{Body, Id};

/// The longest message. A UDP datagram holds no more.
pub(super) const MAX_LEN: usize = 65_507;
/// The time that headers take to read grows with the square of their number.
const MAX_LINES: usize = 200;
const DEFAULT_PORT: u16 = 5060;
const SERVICE: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";

/// The start line and the headers of a message that was received.
#[derive(Debug)]
pub(super) struct Head {
    pub(super) line: MessageLine,
    headers: Headers,
    pub(super) via: Via,
    /// The octets up to the body.
    pub(super) len: usize,
}

/// The length of the head that `octets` begin with, once all of it is there.
pub(super) fn head_len(octets: &[u8]) -> Option<usize> {
    let mut lines = PullParser::new(octets, 0);
    lines.check_complete().ok().map(|()| lines.head_end())
}

impl Head {
    /// `None` if it is no SIP, or cannot be answered.
    pub(super) fn parse(octets: &[u8]) -> Option<Self> {
        let len = head_len(octets)?;
        let lines = octets[..len].split(|octet| *octet == b'\n');
        (lines.count() <= MAX_LINES).then_some(())?;
        // A display name in another encoding should not cost the message.
        let text = String::from_utf8_lossy(&octets[..len]).into_owned();
        let source = Bytes::from(text);
        let mut lines = PullParser::new(&source, 0).map(|line| str::from_utf8(line.ok()?).ok());
        let (_, line) = MessageLine::parse(&source)(lines.next()??).ok()?;
        let mut headers = Headers::new();
        for text in lines {
            let (_, Line { name, value }) = Line::parse(&source, text?).ok()?;
            let unfolded: Vec<_> = value.lines().map(str::trim).collect();
            headers.insert(name, unfolded.join(" ").as_str());
        }
        Some(Self {
            line,
            via: headers.get_named().ok()?,
            headers,
            len,
        })
    }

    pub(super) fn header(&self, name: &Name) -> Option<&str> {
        let value = self.headers.get_raw(name).next();
        value.map(|value| value.as_str())
    }

    /// `Some(None)` if the header is there but no number.
    pub(super) fn content_length(&self) -> Option<Option<usize>> {
        (self.header(&Name::CONTENT_LENGTH)).map(|value| value.parse().ok())
    }

    pub(super) fn branch(&self) -> &str {
        let branch = self.via.params.get_val("branch");
        branch.map_or("", |branch| branch.as_str())
    }

    /// What a retransmission has in common with the request (RFC 3261 17.2.3).
    pub(super) fn transaction(&self) -> Option<String> {
        let names = [Name::VIA, Name::CALL_ID, Name::CSEQ, Name::FROM, Name::TO];
        let values: Option<Vec<_>> = names.iter().map(|name| self.header(name)).collect();
        Some(values?.join("\n"))
    }

    /// Who sent it: as the network asserts, or if it asserts nothing as the sender says.
    pub(super) fn sender(&self) -> Option<Id> {
        let asserted = Some(Name::from("P-Asserted-Identity"));
        let name = asserted.filter(|name| self.headers.contains(name));
        let mut values = self.headers.get_raw(&name.unwrap_or(Name::FROM));
        values.find_map(|value| record_in(value))
    }

    /// Where the response to a datagram goes (RFC 3261 18.2.2, RFC 3581 4).
    pub(super) fn reply_address(&self, source: SocketAddr) -> SocketAddr {
        let mut address = source;
        if self.via.params.get("rport").is_none() {
            address.set_port(self.via.sent_by.port.unwrap_or(DEFAULT_PORT));
        }
        address
    }

    /// The response to this request. `problem` goes into a Warning header.
    pub(super) fn response(&self, source: SocketAddr, status: u16, problem: &str) -> Vec<u8> {
        let reason = StatusCode::from(status).text().unwrap_or("Refused");
        let mut text = format!("SIP/2.0 {status} {reason}\r\n");
        for (index, via) in self.headers.get_raw(&Name::VIA).enumerate() {
            let via = match index {
                0 => self.stamp(via, source),
                _ => via.to_string(),
            };
            text += &format!("Via: {via}\r\n");
        }
        let to = self.headers.get::<FromTo>(Name::TO);
        let is_tagged = to.is_ok_and(|to| to.tag.is_some());
        for name in [Name::FROM, Name::TO, Name::CALL_ID, Name::CSEQ] {
            if let Some(value) = self.header(&name) {
                let tag = (name == Name::TO && !is_tagged).then(|| format!(";tag={}", token()));
                let (name, tag) = (name.as_print_str(), tag.unwrap_or_default());
                text += &format!("{name}: {value}{tag}\r\n");
            }
        }
        match status {
            405 => text += "Allow: MESSAGE, OPTIONS\r\n",
            415 => {
                text += &format!(
                    "Accept: multipart/mixed, {}\r\n",
                    crate::xml::USAGE.content_type
                )
            }
            420 => {
                let required = self.header(&Name::REQUIRE).unwrap_or_default();
                text += &format!("Unsupported: {required}\r\n");
            }
            _ => {}
        }
        if !problem.is_empty() {
            let fit = |c: &char| matches!(c, ' '..='~') && !matches!(c, '"' | '\\');
            let words: String = problem.chars().filter(fit).take(200).collect();
            text += &format!("Warning: 399 mbms \"{words}\"\r\n");
        }
        (text + "Content-Length: 0\r\n\r\n").into()
    }

    /// The first Via header, with where the request really came from (RFC 3261 18.2.1).
    fn stamp(&self, header: &str, source: SocketAddr) -> String {
        let (top, others) = header.split_at(header.find(',').unwrap_or(header.len()));
        let wants_port = self.via.params.get("rport").is_some();
        let fill = |parameter: &str| match parameter.trim() {
            "rport" => format!("rport={}", source.port()),
            other => other.into(),
        };
        let mut parameters: Vec<_> = top.split(';').map(fill).collect();
        if wants_port || self.via.sent_by.ip() != Some(source.ip()) {
            parameters.push(format!("received={}", source.ip()));
        }
        parameters.join(";") + others
    }
}

pub(super) fn token() -> String {
    let random = ring::rand::generate::<[u8; 12]>(&ring::rand::SystemRandom::new());
    hex::encode(random.expect("the kernel gives random octets").expose())
}

/// The envelope of a MESSAGE request (RFC 3428; TS 24.379 14.2.2.2, 14.3.3).
pub(super) struct Request<'a> {
    pub(super) side: Side,
    pub(super) from: &'a Address,
    pub(super) to: &'a Address,
    pub(super) transport: Transport,
    pub(super) local: SocketAddr,
    pub(super) branch: &'a str,
}

impl Request<'_> {
    pub(super) fn with(&self, body: &Body) -> Vec<u8> {
        let Self {
            from,
            to,
            local,
            branch,
            ..
        } = self;
        let transport = match self.transport {
            Transport::Udp => "UDP",
            Transport::Tcp => "TCP",
        };
        let trust = match self.side {
            Side::Network => "Asserted",
            Side::Client => "Preferred",
        };
        // TS 24.229 7.9.2 escapes the colons of a URN within a feature tag.
        let feature = SERVICE.replace(':', "%3A");
        let head = format!(
            "MESSAGE {to} SIP/2.0\r\n\
             Via: SIP/2.0/{transport} {local};branch={branch};rport\r\n\
             Max-Forwards: 70\r\n\
             From: <{from}>;tag={tag}\r\n\
             To: <{to}>\r\n\
             Call-ID: {call}\r\n\
             CSeq: 1 MESSAGE\r\n\
             Accept-Contact: *;+g.3gpp.icsi-ref=\"{feature}\";require;explicit\r\n\
             P-{trust}-Service: {SERVICE}\r\n\
             P-{trust}-Identity: <{from}>\r\n\
             Content-Type: {kind}\r\n\
             Content-Length: {len}\r\n\r\n",
            tag = token(),
            call = token(),
            kind = body.content_type,
            len = body.content.len(),
        );
        [head.as_bytes(), &body.content].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REQUEST: &str = "MESSAGE sip:a%20b@[::1]:5060;lr?x=y SIP/2.0\r\n\
        Via: SIP/2.0/UDP host:5062;rport;branch=z9hG4bK1, SIP/2.0/TCP far;branch=2\r\n\
        f: \"B \\\"x\\\"\" <sip:b:pw@Host>\r\n ;tag=1\r\nt: sip:a@host\r\ni: 7\r\nCSeq: 1 MESSAGE\r\n\
        P-Asserted-Identity: <tel:+1>, <sips:c%40@host;user=ip>\r\nl: 0\r\n\r\n";

    #[test]
    fn a_response_says_where_the_request_came_from() {
        let (head, source) = (
            Head::parse(REQUEST.as_bytes()).unwrap(),
            "192.0.2.1:9".parse().unwrap(),
        );
        assert_eq!(head.sender().unwrap().as_str(), "sips:c@@host");
        assert_eq!(head.reply_address(source), source);
        let response = String::from_utf8(head.response(source, 400, "a\"\r\nb")).unwrap();
        for line in [
            "SIP/2.0 400 Bad Request",
            "Via: SIP/2.0/UDP host:5062;rport=9;branch=z9hG4bK1;received=192.0.2.1, SIP/2.0/TCP far;branch=2",
            "From: \"B \\\"x\\\"\" <sip:b:pw@Host> ;tag=1",
            "Warning: 399 mbms \"ab\"",
        ] {
            assert!(
                response.lines().any(|it| it == line),
                "{line} in {response}"
            );
        }
        let head = Head::parse(REQUEST.replace(";rport", "").as_bytes()).unwrap();
        assert_eq!(head.reply_address(source).port(), 5062);
    }

    #[test]
    fn from_does_not_stand_in_for_an_asserted_identity_and_headers_are_limited() {
        let parse = |old, new: &str| Head::parse(REQUEST.replace(old, new).as_bytes());
        assert_eq!(parse("<sips:", "<tel:").unwrap().sender(), None);
        let unasserted = parse("P-Asserted", "P-Preferred").unwrap();
        assert_eq!(unasserted.sender().unwrap().as_str(), "sip:b@host");
        assert!(parse("i: 7\r\n", &"x: y\r\n".repeat(MAX_LINES)).is_none());
    }

    #[test]
    fn a_damaged_request_is_refused_or_gets_one_whole_response() {
        let (mut random, mut answered) = (fastrand::Rng::with_seed(3261), 0);
        for _ in 0..5000 {
            let mut octets = REQUEST.as_bytes().to_vec();
            for _ in 0..random.usize(1..4) {
                let pieces = [
                    "\r",
                    "\n",
                    " ",
                    "\"",
                    "<",
                    ";",
                    "%",
                    "\\",
                    "é",
                    "",
                    "99999999999",
                ];
                let (at, piece) = (random.usize(..octets.len()), random.choice(pieces).unwrap());
                octets.splice(
                    at..=at,
                    piece.bytes().chain((random.u8(..8) == 0).then_some(0xff)),
                );
            }
            let Some(head) = Head::parse(&octets) else {
                continue;
            };
            let _ = (head.sender(), head.transaction(), &octets[head.len..]);
            let response = head.response("[::1]:9".parse().unwrap(), 420, "");
            assert_eq!(head_len(&response), Some(response.len()), "{head:?}");
            answered += 1;
        }
        assert!(answered > 500);
    }
}
