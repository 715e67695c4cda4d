//! Asks the kernel which XDP features a driver has. Linux 6.3 and later can tell.

use std::os::fd::AsRawFd;

use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket,
};

// From linux/netdev.h.
const DEV_GET: u8 = 1;
const DEV_IFINDEX: u16 = 1;
const DEV_XDP_FEATURES: u16 = 3;
const XDP_BASIC_AND_REDIRECT: u64 = 0b11;
const XSK_ZEROCOPY: u64 = 1 << 3;

/// `nlmsghdr` and `genlmsghdr`.
const HEADERS_LEN: usize = 16 + 4;

pub(super) struct XdpFeatures {
    pub(super) native: bool,
    pub(super) zero_copy: bool,
}

pub(super) fn xdp_features(index: u32) -> Option<XdpFeatures> {
    let family = ask(
        (libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8),
        (libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0"),
        libc::CTRL_ATTR_FAMILY_ID as u16,
    )?;
    let request = (u16::from_ne_bytes(family), DEV_GET);
    let bits = u64::from_ne_bytes(ask(
        request,
        (DEV_IFINDEX, &index.to_ne_bytes()),
        DEV_XDP_FEATURES,
    )?);
    Some(XdpFeatures {
        native: bits & XDP_BASIC_AND_REDIRECT == XDP_BASIC_AND_REDIRECT,
        zero_copy: bits & XSK_ZEROCOPY != 0,
    })
}

/// A generic netlink request with one attribute, and the `wanted` attribute of its answer.
fn ask<const N: usize>(
    (family, command): (u16, u8),
    (kind, value): (u16, &[u8]),
    wanted: u16,
) -> Option<[u8; N]> {
    let len = HEADERS_LEN + 4 + value.len().next_multiple_of(4);
    let mut request = [
        &(len as u32).to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &[0; 8],
        &[command, 1, 0, 0],
        &(4 + value.len() as u16).to_ne_bytes(),
        &kind.to_ne_bytes(),
        value,
    ]
    .concat();
    request.resize(len, 0);

    let generic = SockProtocol::NetlinkGeneric;
    let socket = socket(
        AddressFamily::Netlink,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        generic,
    )
    .ok()?;
    send(socket.as_raw_fd(), &request, MsgFlags::empty()).ok()?;
    let mut answer = [0; 8192];
    let len = recv(socket.as_raw_fd(), &mut answer, MsgFlags::MSG_DONTWAIT).ok()?;

    let word =
        |octets: &[u8], at: usize| Some(u16::from_ne_bytes(*octets.get(at..)?.first_chunk()?));
    let is_refusal = word(&answer, 4)? != family;
    let mut attributes = answer.get(HEADERS_LEN..len).filter(|_| !is_refusal)?;
    loop {
        let len = usize::from(word(attributes, 0)?);
        let value = attributes.get(4..len)?;
        if word(attributes, 2)? == wanted {
            return value.try_into().ok();
        }
        attributes = attributes.get(len.next_multiple_of(4)..)?;
    }
}
