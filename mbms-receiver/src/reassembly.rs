//! Puts the fragments in a capture back together (RFC 791 3.2, RFC 8200 4.5). Live, the kernel does.

use std::collections::VecDeque;
use std::net::IpAddr;

use etherparse::defrag::IpDefragBuf;
use etherparse::{IpFragOffset, IpNumber, Ipv4Header, Ipv6FragmentHeader, Ipv6Header};

/// The most datagrams that are incomplete at a time. Beyond that the oldest is given up.
const MAX_PENDING: usize = 256;
/// Short, because IPv4's identification soon comes round again at a BM-SC's rates.
const LIFETIME_NANOS: u64 = 2_000_000_000;

/// Source, destination and identification.
type Key = (IpAddr, IpAddr, u32);

enum Header {
    V4(Ipv4Header),
    V6(Ipv6Header),
}

/// A piece of a UDP datagram.
pub(crate) struct Fragment<'a> {
    header: Header,
    key: Key,
    offset: IpFragOffset,
    more: bool,
    data: &'a [u8],
}

impl<'a> Fragment<'a> {
    pub(crate) fn parse(packet: &'a [u8]) -> Option<Self> {
        if let Ok((ip, _)) = Ipv4Header::from_slice(packet) {
            let data = packet.get(ip.header_len()..ip.total_len.into())?;
            return (ip.is_fragmenting_payload() && ip.protocol == IpNumber::UDP).then(|| Self {
                key: (
                    ip.source.into(),
                    ip.destination.into(),
                    ip.identification.into(),
                ),
                offset: ip.fragment_offset,
                more: ip.more_fragments,
                data,
                header: Header::V4(ip),
            });
        }
        let (ip, rest) = Ipv6Header::from_slice(packet).ok()?;
        let rest = rest.get(..ip.payload_length.into())?;
        let (piece, data) = Ipv6FragmentHeader::from_slice(rest).ok()?;
        let chain = (ip.next_header, piece.next_header);
        (chain == (IpNumber::IPV6_FRAGMENTATION_HEADER, IpNumber::UDP)).then(|| Self {
            key: (
                ip.source.into(),
                ip.destination.into(),
                piece.identification,
            ),
            offset: piece.fragment_offset,
            more: piece.more_fragments,
            data,
            header: Header::V6(ip),
        })
    }
}

impl Header {
    /// The packet that `udp` would have been in, had it not been cut.
    fn around(self, udp: &[u8]) -> Option<Vec<u8>> {
        let header = match self {
            Self::V4(mut ip) => {
                (ip.fragment_offset, ip.more_fragments) = (IpFragOffset::ZERO, false);
                ip.set_payload_len(udp.len()).ok()?;
                ip.header_checksum = ip.calc_header_checksum();
                ip.to_bytes().to_vec()
            }
            Self::V6(mut ip) => {
                ip.next_header = IpNumber::UDP;
                ip.set_payload_length(udp.len()).ok()?;
                ip.to_bytes().to_vec()
            }
        };
        Some([&header, udp].concat())
    }
}

struct Pending {
    key: Key,
    since: u64,
    buffer: IpDefragBuf,
}

#[derive(Default)]
pub(crate) struct Reassembly {
    pending: VecDeque<Pending>,
    given_up: u64,
}

impl Reassembly {
    /// Takes a fragment seen at `clock`, and returns the whole IP packet if this completes it.
    pub(crate) fn add(&mut self, fragment: Fragment<'_>, clock: u64) -> Option<Vec<u8>> {
        while let Some(oldest) = self.pending.front()
            && (clock.saturating_sub(oldest.since) > LIFETIME_NANOS
                || self.pending.len() > MAX_PENDING)
        {
            self.pending.pop_front();
            self.given_up += 1;
        }
        let place = self.pending.iter().rposition(|it| it.key == fragment.key);
        let place = place.unwrap_or_else(|| {
            self.pending.push_back(Pending {
                key: fragment.key,
                since: clock,
                buffer: IpDefragBuf::new(IpNumber::UDP, Vec::new(), Vec::new()),
            });
            self.pending.len() - 1
        });
        let buffer = &mut self.pending[place].buffer;
        let fits = (buffer.add(fragment.offset, fragment.more, fragment.data)).is_ok();
        if fits && !buffer.is_complete() {
            return None;
        }
        let finished = self.pending.remove(place).filter(|_| fits);
        let whole = finished.and_then(|it| fragment.header.around(it.buffer.data()));
        self.given_up += u64::from(whole.is_none());
        whole
    }

    /// The datagrams of which only a part has come.
    pub(crate) fn incomplete(&self) -> u64 {
        self.given_up + self.pending.len() as u64
    }
}
