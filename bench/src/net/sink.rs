//! The far end of the wire: a packet socket's ring, which costs the sending CPU little.
//!
//! It records frames with the kernel's time of arrival until it is full, and then only counts.

use std::mem::offset_of;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use anyhow::Result;
use libc::tpacket2_hdr;
use mbms_lab::Link;
use socket2::{Domain, SockFilter, Socket, Type};

use super::sys::{self, Mapping};

const SLOT_LEN: usize = 256;
const BLOCK_LEN: usize = 1 << 16;
/// A closing PDU of type 0 fills the least Ethernet frame, and all voice is longer.
pub(crate) const CLOSING_FRAME_LEN: usize = 60;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keep {
    VoiceOnly,
    ClosingsToo,
}

pub(crate) struct Sink {
    socket: Socket,
    ring: Mapping,
    slots: usize,
    next: usize,
    count: u64,
}

impl Sink {
    /// Has room for at least `frames` IPv4 frames.
    pub(crate) fn open(link: &Link, keep: Keep, frames: usize) -> Result<Self> {
        let socket = (link.namespace()).run(|| Socket::new(Domain::PACKET, Type::RAW, None))?;
        if keep == Keep::VoiceOnly {
            socket.attach_filter(&[
                SockFilter::new(0x80, 0, 0, 0), // load the length
                SockFilter::new(0x25, 0, 1, CLOSING_FRAME_LEN as u32), // if it is above
                SockFilter::new(0x06, 0, 0, u32::MAX), // keep the frame
                SockFilter::new(0x06, 0, 0, 0),
            ])?;
        }
        let (level, version) = (libc::SOL_PACKET, libc::tpacket_versions::TPACKET_V2 as i32);
        sys::set_option(&socket, level, libc::PACKET_VERSION, &version)?;
        let len = (frames.max(1) * SLOT_LEN).next_multiple_of(BLOCK_LEN);
        let request = [BLOCK_LEN, len / BLOCK_LEN, SLOT_LEN, len / SLOT_LEN].map(|n| n as u32);
        sys::set_option(&socket, level, libc::PACKET_RX_RING, &request)?;
        let ring = Mapping::new(len, Some((&socket, 0)))?;
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_IP as u16).to_be(),
            sll_ifindex: link.index() as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        sys::bind(&socket, &address)?;
        Ok(Self {
            socket,
            ring,
            slots: len / SLOT_LEN,
            next: 0,
            count: 0,
        })
    }

    /// How many frames have come, recorded or not.
    pub(crate) fn count(&mut self) -> Result<u64> {
        let [statistics] =
            sys::get_option(&self.socket, libc::SOL_PACKET, libc::PACKET_STATISTICS)?;
        // The first of two 32-bit fields, which each reading resets.
        self.count += u64::from(statistics as u32);
        Ok(self.count)
    }

    /// Hands over each recorded frame with its time, counted from 1970, and makes room for more.
    pub(crate) fn read(&mut self, mut take: impl FnMut(&[u8], Duration)) {
        for _ in 0..self.slots {
            let slot = self.next * SLOT_LEN;
            let field = |offset| self.ring.word(slot + offset).load(Acquire);
            if field(offset_of!(tpacket2_hdr, tp_status)) & libc::TP_STATUS_USER == 0 {
                return;
            }
            let seconds = field(offset_of!(tpacket2_hdr, tp_sec));
            let time = Duration::new(seconds.into(), field(offset_of!(tpacket2_hdr, tp_nsec)));
            let start = field(offset_of!(tpacket2_hdr, tp_mac)) as u16;
            let len = field(offset_of!(tpacket2_hdr, tp_snaplen));
            take(self.ring.part(slot + start as usize, len as usize), time);
            self.ring.word(slot).store(libc::TP_STATUS_KERNEL, Release);
            self.next = (self.next + 1) % self.slots;
        }
    }
}
