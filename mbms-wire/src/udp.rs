//! A view of a UDP datagram within its IPv4 or IPv6 packet.

use core::fmt;
use core::net::{IpAddr, SocketAddr};

use crate::checksum::Sum;
use crate::xdp::Address;
use crate::{Simd, be16};

/// The length of an IPv4 header without options.
pub const IPV4_HEADER_LEN: usize = 20;
/// The length of the fixed IPv6 header.
pub const IPV6_HEADER_LEN: usize = 40;
/// The length of a UDP header.
pub const HEADER_LEN: usize = 8;
/// UDP's protocol number.
pub const PROTOCOL: u8 = 17;
/// The more-fragments flag and the offset, in IPv4's flags word.
pub const IPV4_FRAGMENT_BITS: u16 = 0x3fff;

/// Why a packet is no intact UDP datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Error {
    /// It ends before its headers or its lengths say.
    Truncated,
    /// The IP version is neither 4 nor 6, or the lengths contradict each other.
    Malformed,
    /// It is an IPv4 fragment.
    Fragment,
    /// Another protocol, or an IPv6 extension header, follows the IP header.
    NotUdp,
    /// The IPv4 header checksum is wrong.
    IpChecksum,
    /// The UDP checksum is wrong, or missing on IPv6.
    Checksum,
    /// The UDP checksum holds only the pseudo-header's sum: a sender on this host left the rest
    /// to a NIC that the packet never passed.
    UnfinishedChecksum,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Truncated => "the packet is cut short",
            Self::Malformed => "the IP version or a length is wrong",
            Self::Fragment => "the packet is a fragment",
            Self::NotUdp => "the packet is not UDP",
            Self::IpChecksum => "the IP header checksum is wrong",
            Self::Checksum => "the UDP checksum is wrong",
            Self::UnfinishedChecksum => "the UDP checksum was left to offload",
        })
    }
}

impl core::error::Error for Error {}

/// A UDP datagram whose lengths have been checked, but not yet its checksums.
#[derive(Debug, Clone, Copy)]
pub struct Datagram<'a> {
    ip: &'a [u8],
    udp: &'a [u8],
    /// Both together.
    whole: &'a [u8],
    addresses: Addresses<'a>,
}

/// Source, then destination.
#[derive(Debug, Clone, Copy)]
enum Addresses<'a> {
    V4(&'a [[u8; 4]; 2]),
    V6(&'a [[u8; 16]; 2]),
}

impl<'a> Datagram<'a> {
    /// Reads an IP packet. Octets after its end, such as Ethernet padding, are ignored.
    #[inline(always)]
    pub fn parse(packet: &'a [u8]) -> Result<Self, Error> {
        let (header_len, total_len, addresses) = match packet.first().map(|first| first >> 4) {
            Some(4) => {
                let header = packet
                    .first_chunk::<IPV4_HEADER_LEN>()
                    .ok_or(Error::Truncated)?;
                let header_len = usize::from(header[0] & 0x0f) * 4;
                if header_len < IPV4_HEADER_LEN {
                    return Err(Error::Malformed);
                } else if be16(header, 6) & IPV4_FRAGMENT_BITS != 0 {
                    return Err(Error::Fragment);
                } else if header[9] != PROTOCOL {
                    return Err(Error::NotUdp);
                }
                (
                    header_len,
                    usize::from(be16(header, 2)),
                    Addresses::V4(last_two(header)),
                )
            }
            Some(6) => {
                let header = packet
                    .first_chunk::<IPV6_HEADER_LEN>()
                    .ok_or(Error::Truncated)?;
                if header[6] != PROTOCOL {
                    return Err(Error::NotUdp);
                }
                let total_len = IPV6_HEADER_LEN + usize::from(be16(header, 4));
                (IPV6_HEADER_LEN, total_len, Addresses::V6(last_two(header)))
            }
            Some(_) => return Err(Error::Malformed),
            None => return Err(Error::Truncated),
        };
        let packet = packet.get(..total_len).ok_or(Error::Truncated)?;
        let (ip, rest) = packet
            .split_at_checked(header_len)
            .ok_or(Error::Malformed)?;
        let header = rest.first_chunk::<HEADER_LEN>().ok_or(Error::Malformed)?;
        let udp = rest
            .get(..usize::from(be16(header, 4)))
            .filter(|udp| udp.len() >= HEADER_LEN);
        let udp = udp.ok_or(Error::Malformed)?;
        Ok(Self {
            ip,
            udp,
            whole: &packet[..header_len + udp.len()],
            addresses,
        })
    }

    /// Checks the IPv4 header checksum and the UDP checksum.
    #[inline(always)]
    pub fn verify(&self, simd: Simd) -> Result<(), Error> {
        let field = [self.udp[6], self.udp[7]];
        let addresses = match self.addresses {
            Addresses::V4(addresses) => {
                // The usual length is spelled out so that its sum is unrolled.
                let header = match <&[u8; IPV4_HEADER_LEN]>::try_from(self.ip) {
                    Ok(plain) => Sum::of(plain),
                    Err(_) => Sum::of(self.ip),
                };
                if !header.is_valid() {
                    return Err(Error::IpChecksum);
                } else if field == [0, 0] {
                    return Ok(());
                }
                Sum::of(addresses.as_flattened())
            }
            // RFC 8200 8.1.
            Addresses::V6(_) if field == [0, 0] => return Err(Error::Checksum),
            Addresses::V6(addresses) => Sum::of(addresses.as_flattened()),
        };
        let pseudo = addresses + Sum::field(PROTOCOL.into()) + Sum::field(self.udp.len() as u16);
        if (pseudo + simd.sum(self.whole, self.udp.len())).is_valid() {
            Ok(())
        } else if pseudo.fold() == field {
            Err(Error::UnfinishedChecksum)
        } else {
            Err(Error::Checksum)
        }
    }

    /// The sender.
    #[inline]
    pub fn source(&self) -> SocketAddr {
        self.end(0)
    }

    /// The receiver.
    #[inline]
    pub fn destination(&self) -> SocketAddr {
        self.end(1)
    }

    /// The receiver's address and port, as flow tables hold them.
    #[inline]
    pub fn destination_key(&self) -> (Address, u16) {
        let address = match self.addresses {
            Addresses::V4([_, destination]) => Address::v4(*destination),
            Addresses::V6([_, destination]) => Address::v6(*destination),
        };
        (address, be16(self.udp, 2))
    }

    #[inline]
    fn end(&self, which: usize) -> SocketAddr {
        let ip = match self.addresses {
            Addresses::V4(addresses) => IpAddr::from(addresses[which]),
            Addresses::V6(addresses) => IpAddr::from(addresses[which]),
        };
        SocketAddr::new(ip, be16(self.udp, 2 * which))
    }

    /// The length of the IP and UDP headers.
    #[inline]
    pub fn header_len(&self) -> usize {
        self.ip.len() + HEADER_LEN
    }

    /// What follows the UDP header.
    #[inline]
    pub fn payload(&self) -> &'a [u8] {
        &self.udp[HEADER_LEN..]
    }
}

/// Both IP headers end with their two addresses.
#[inline]
fn last_two<const N: usize>(header: &[u8]) -> &[[u8; N]; 2] {
    header
        .as_rchunks()
        .1
        .last_chunk()
        .expect("an IP header holds two addresses")
}

/// The ends and the length of an intact datagram in the form that nearly all traffic has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Plain {
    /// The receiver's address.
    pub destination: [u8; 4],
    /// The receiver's port.
    pub port: u16,
    /// The length of the payload.
    pub payload_len: usize,
}

impl Plain {
    /// The length of the IP and UDP headers.
    pub const HEADER_LEN: usize = IPV4_HEADER_LEN + HEADER_LEN;

    /// A short cut through [`Datagram::parse`] and [`Datagram::verify`] for the packet
    /// `buffer[start..]`, if it is IPv4 without options, to a host. Otherwise it takes those two to
    /// tell whether anything is wrong.
    #[inline(always)]
    pub fn check(buffer: &[u8], start: usize, simd: Simd) -> Option<Self> {
        const ADDRESSES: usize = 12;

        let header = buffer.get(start..)?.first_chunk::<{ Self::HEADER_LEN }>()?;
        let (total_len, udp_len) = (usize::from(be16(header, 2)), be16(header, 24));
        // The fragment bits, the TTL and the protocol.
        let form = u32::from_be_bytes(*header[6..].first_chunk()?);
        if header[0] != 0x45
            || form & (u32::from(IPV4_FRAGMENT_BITS) << 16 | 0xff) != PROTOCOL.into()
            || header[16] >= 224
            || total_len != IPV4_HEADER_LEN + usize::from(udp_len)
            || total_len < Self::HEADER_LEN
            || !Sum::of(&header[..IPV4_HEADER_LEN]).is_valid()
        {
            return None;
        }
        let packet = buffer.get(..start + total_len)?;
        // The pseudo-header's addresses lie right before the UDP header.
        let rest = Sum::field(PROTOCOL.into()) + Sum::field(udp_len);
        let is_intact =
            be16(header, 26) == 0 || (rest + simd.sum(packet, total_len - ADDRESSES)).is_valid();
        is_intact.then_some(Self {
            destination: *header[16..].first_chunk()?,
            port: be16(header, 22),
            payload_len: total_len - Self::HEADER_LEN,
        })
    }
}
