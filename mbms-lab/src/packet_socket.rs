//! Injecting and capturing Ethernet frames.

use std::io::{self, IoSliceMut};
use std::mem::offset_of;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use libc::tpacket_auxdata;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{ControlMessageOwned, LinkAddr, MsgFlags, recvmsg, setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::sys;

const RECEIVE_BUFFER: usize = 32 << 20;
const LARGEST_FRAME: usize = 65_535 + 18;
const MAC_ADDRESSES: usize = 12;

/// A frame that crossed an interface.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame {
    /// When, counted from 1970.
    pub time: Duration,
    /// Whether it was leaving.
    pub outgoing: bool,
    /// From the Ethernet header on, with its VLAN tag if it had one.
    pub bytes: Vec<u8>,
}

/// A packet socket on one interface, from [`Link::packet_socket`](crate::Link::packet_socket).
///
/// It sees neither the frames that XDP takes nor those that AF_XDP sends, so capture on the peer
/// of an interface under XDP. It holds some 30,000 unread frames.
#[derive(Debug)]
pub struct PacketSocket(Socket);

impl PacketSocket {
    pub(crate) fn open(index: u32) -> io::Result<Self> {
        // Without a protocol nothing arrives before the bind, so nothing from other interfaces.
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER))?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        sys::enable_auxiliary_data(&socket)?;
        sys::bind_to_interface(&socket, index)?;
        Ok(Self(socket))
    }

    /// Sends a frame as it is.
    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.0.send(frame).map(drop)
    }

    /// The next frame in either direction, but none sent by this socket; `None` after `timeout`.
    pub fn receive(&self, timeout: Duration) -> io::Result<Option<Frame>> {
        let deadline = Instant::now() + timeout;
        loop {
            match self.try_receive() {
                Ok(frame) => return Ok(Some(frame)),
                // The kernel reports once that the link went down; the socket works on.
                Err(Errno::EAGAIN | Errno::EINTR | Errno::ENETDOWN) => {}
                Err(error) => return Err(error.into()),
            }
            let Some(left) = deadline.checked_duration_since(Instant::now()) else {
                return Ok(None);
            };
            let left = PollTimeout::try_from(left + Duration::from_millis(1));
            let readable = &mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)];
            match poll(readable, left.unwrap_or(PollTimeout::MAX)) {
                Ok(_) | Err(Errno::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn try_receive(&self) -> nix::Result<Frame> {
        let mut buffer = [0; LARGEST_FRAME];
        let mut control = nix::cmsg_space!(libc::timespec, tpacket_auxdata);
        let mut parts = [IoSliceMut::new(&mut buffer)];
        let flags = MsgFlags::MSG_DONTWAIT;
        let message =
            recvmsg::<LinkAddr>(self.0.as_raw_fd(), &mut parts, Some(&mut control), flags)?;
        let (mut time, mut tag) = (Duration::ZERO, None);
        for item in message.cmsgs()? {
            match item {
                ControlMessageOwned::ScmTimestampns(stamp) => time = stamp.into(),
                ControlMessageOwned::Unknown(other) => tag = stripped_tag(&other.data_bytes),
                _ => {}
            }
        }
        let outgoing = (message.address).is_some_and(|by| by.pkttype() == libc::PACKET_OUTGOING);
        let length = message.bytes;
        let mut bytes = buffer[..length].to_vec();
        if let Some(tag) = tag {
            bytes.splice(MAC_ADDRESSES..MAC_ADDRESSES, tag);
        }
        Ok(Frame {
            time,
            outgoing,
            bytes,
        })
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The kernel takes the VLAN tag out of a frame and reports it in `tpacket_auxdata`.
fn stripped_tag(auxiliary: &[u8]) -> Option<[u8; 4]> {
    let status = u32::from_ne_bytes(*auxiliary.first_chunk()?);
    let field = |offset: usize| {
        let octets = auxiliary.get(offset..)?.first_chunk()?;
        Some(u32::from(u16::from_ne_bytes(*octets)))
    };
    let protocol = field(offset_of!(tpacket_auxdata, tp_vlan_tpid))?;
    let control = field(offset_of!(tpacket_auxdata, tp_vlan_tci))?;
    (status & libc::TP_STATUS_VLAN_VALID != 0).then(|| (protocol << 16 | control).to_be_bytes())
}
