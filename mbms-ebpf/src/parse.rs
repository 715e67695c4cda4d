//! Finds the two ends of a UDP datagram, in a way that the verifier can follow.

use aya_ebpf::programs::XdpContext;
use mbms_wire::xdp::Address;
use mbms_wire::{ethernet, udp};

pub(crate) struct Ends {
    pub(crate) source: Address,
    pub(crate) destination: Address,
    pub(crate) source_port: u16,
    pub(crate) destination_port: u16,
}

#[repr(C, packed)]
struct Ipv4Udp {
    version_and_len: u8,
    _tos_length_id: [u8; 5],
    fragment: u16,
    _ttl: u8,
    protocol: u8,
    _checksum: u16,
    source: u32,
    destination: u32,
    udp: Udp,
}

#[repr(C, packed)]
struct Ipv6Udp {
    version_and_class: u8,
    _label_length: [u8; 5],
    next_header: u8,
    _hop_limit: u8,
    source: [u64; 2],
    destination: [u64; 2],
    udp: Udp,
}

#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Udp {
    source_port: u16,
    destination_port: u16,
    _length_checksum: u32,
}

#[repr(C, packed)]
struct Ethertype(u16);

/// A header for which any octets are valid, at any alignment.
trait Header {}
impl Header for Ethertype {}
impl Header for Ipv4Udp {}
impl Header for Ipv6Udp {}

#[inline(always)]
fn header<T: Header>(ctx: &XdpContext, offset: usize) -> Option<&T> {
    let start = ctx.data() + offset;
    // SAFETY: the header lies within the frame, and a `Header` is packed integers.
    (start + size_of::<T>() <= ctx.data_end()).then(|| unsafe { &*(start as *const T) })
}

/// `None` for all that the kernel should have. That includes fragments, IP options and extension
/// headers: if such a packet belongs to a flow, it returns through the flow's ordinary socket.
#[inline(always)]
pub(crate) fn udp_ends(ctx: &XdpContext) -> Option<Ends> {
    let mut offset = ethernet::HEADER_LEN;
    let mut ethertype = u16::from_be(header::<Ethertype>(ctx, offset - 2)?.0);
    for _ in 0..ethernet::MAX_TAGS {
        if ethertype == ethernet::VLAN || ethertype == ethernet::SERVICE_VLAN {
            offset += ethernet::TAG_LEN;
            ethertype = u16::from_be(header::<Ethertype>(ctx, offset - 2)?.0);
        }
    }
    let ends = |source, destination, udp: Udp| Ends {
        source,
        destination,
        source_port: u16::from_be(udp.source_port),
        destination_port: u16::from_be(udp.destination_port),
    };
    match ethertype {
        ethernet::IPV4 => {
            let ip = header::<Ipv4Udp>(ctx, offset)?;
            let whole = u16::from_be(ip.fragment) & udp::IPV4_FRAGMENT_BITS == 0;
            let address = |field: u32| Address::v4(field.to_ne_bytes());
            (ip.version_and_len == 0x45 && ip.protocol == udp::PROTOCOL && whole)
                .then(|| ends(address(ip.source), address(ip.destination), ip.udp))
        }
        ethernet::IPV6 => {
            let ip = header::<Ipv6Udp>(ctx, offset)?;
            let (source, destination) = (Address(ip.source), Address(ip.destination));
            // An IPv4 address in an IPv6 header must not select an IPv4 flow (RFC 4942 2.2).
            let native = !source.is_v4() && !destination.is_v4();
            (ip.version_and_class >> 4 == 6 && ip.next_header == udp::PROTOCOL && native)
                .then(|| ends(source, destination, ip.udp))
        }
        _ => None,
    }
}
