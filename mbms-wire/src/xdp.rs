//! The map entries that the data plane and the XDP classifier share.
//!
//! Addresses are 16 octets in network order, IPv4 as `::ffff:a.b.c.d`. No type has padding.

use core::net::IpAddr;

/// The most sender prefixes in a [`FlowEntry`].
pub const MAX_SENDERS: usize = 8;
/// The longest frame that the classifier redirects: what fits a 2048-octet UMEM frame after the
/// kernel's 256 octets of headroom.
pub const MAX_FRAME_LEN: usize = 1792;

/// An IP address as two words, each in network byte order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct Address(pub [u64; 2]);

impl Address {
    /// From an IPv4 header's field.
    #[inline(always)]
    pub fn v4(octets: [u8; 4]) -> Self {
        Self([
            0,
            (0xffff_0000_0000 | u64::from(u32::from_be_bytes(octets))).to_be(),
        ])
    }

    /// From an IPv6 header's field.
    #[inline(always)]
    pub fn v6(octets: [u8; 16]) -> Self {
        let whole = u128::from_be_bytes(octets);
        Self([((whole >> 64) as u64).to_be(), (whole as u64).to_be()])
    }

    /// Whether this stands for an IPv4 address.
    #[inline(always)]
    pub fn is_v4(self) -> bool {
        self.0[0] == 0 && u64::from_be(self.0[1]) >> 32 == 0xffff
    }

    /// Whether this is a multicast group, of either version.
    #[inline(always)]
    pub fn is_multicast(self) -> bool {
        let [high, low] = self.0.map(u64::from_be);
        high >> 56 == 0xff || (high == 0 && low >> 28 == 0xf_fffe)
    }
}

impl From<IpAddr> for Address {
    #[inline]
    fn from(ip: IpAddr) -> Self {
        match ip {
            IpAddr::V4(ip) => Self::v4(ip.octets()),
            IpAddr::V6(ip) => Self::v6(ip.octets()),
        }
    }
}

/// What selects a flow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct FlowKey {
    /// The destination address.
    pub address: Address,
    /// The destination port.
    pub port: u32,
    /// The source port, for groups only; 0 stands for any.
    pub source_port: u32,
}

/// A range of senders.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Prefix {
    network: Address,
    mask: Address,
}

impl Prefix {
    /// The addresses that share their first `len` bits with `ip`.
    pub fn new(ip: IpAddr, len: u8) -> Self {
        let host_bits = if ip.is_ipv4() { 32_u8 } else { 128 }.saturating_sub(len);
        let mask = Address::v6(u128::MAX.unbounded_shl(host_bits.into()).to_be_bytes());
        let Address([high, low]) = ip.into();
        Self {
            network: Address([high & mask.0[0], low & mask.0[1]]),
            mask,
        }
    }

    /// Whether `address` is in the range.
    #[inline(always)]
    pub fn contains(&self, address: Address) -> bool {
        address.0[0] & self.mask.0[0] == self.network.0[0]
            && address.0[1] & self.mask.0[1] == self.network.0[1]
    }
}

/// What the classifier knows of a flow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct FlowEntry {
    /// The worker that owns the flow.
    pub worker: u32,
    /// How many of `senders` are in use.
    pub sender_count: u32,
    /// Who may send.
    pub senders: [Prefix; MAX_SENDERS],
}

/// Where an interface's sockets lie in the socket map: worker `w` has queue `q` at
/// `first_socket + w * queues + q`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct InterfaceEntry {
    /// The index of worker 0's socket on queue 0.
    pub first_socket: u32,
    /// The number of receive queues.
    pub queues: u32,
}

/// Why the classifier dropped a flow's frame; also the index of its counter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum ClassifierDrop {
    /// The flow does not allow the sender.
    Sender,
    /// The frame is longer than [`MAX_FRAME_LEN`].
    Oversized,
    /// It came on a queue that has no socket.
    NoSocket,
}

impl ClassifierDrop {
    /// Every reason, in the order of the counters.
    pub const ALL: [Self; 3] = [Self::Sender, Self::Oversized, Self::NoSocket];
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(text: &str) -> Address {
        text.parse::<IpAddr>().unwrap().into()
    }

    #[test]
    fn prefixes_hold_their_own_addresses_only() {
        let holds = |network: &str, len, sender| {
            Prefix::new(network.parse().unwrap(), len).contains(address(sender))
        };
        assert!(holds("192.0.2.77", 25, "192.0.2.1"));
        assert!(!holds("192.0.2.77", 25, "192.0.2.129"));
        assert!(holds("0.0.0.0", 0, "203.0.113.9"));
        assert!(!holds("0.0.0.0", 0, "2001:db8::1"));
        assert!(holds("::", 0, "2001:db8::1"));
        assert!(holds("2001:db8::", 65, "2001:db8::7fff:0:0:1"));
        assert!(!holds("2001:db8::", 65, "2001:db8::8000:0:0:1"));
    }

    #[test]
    fn knows_groups_of_both_versions() {
        for text in [
            "224.0.0.1",
            "239.255.0.1",
            "223.1.1.1",
            "240.0.0.1",
            "ff3e::1",
            "::e000:1",
        ] {
            let expected = text.parse::<IpAddr>().unwrap().is_multicast();
            assert_eq!(address(text).is_multicast(), expected, "{text}");
        }
    }
}
