//! The baselines' two XDP programs, assembled here so that the product's object holds neither.

#![allow(unsafe_code)]

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::time::Duration;

use mbms_api::AttachMode;

use super::sys::check;
use super::xsk::Xsk;

// From linux/bpf.h.
const MAP_CREATE: i32 = 0;
const MAP_UPDATE_ELEM: i32 = 2;
const PROG_LOAD: i32 = 5;
const PROG_TEST_RUN: i32 = 10;
const LINK_CREATE: i32 = 28;
const MAP_TYPE_XSKMAP: u32 = 17;
const PROG_TYPE_XDP: u32 = 6;
const ATTACH_TYPE_XDP: u32 = 37;
const XDP_FLAGS_SKB_MODE: u32 = 2;
const XDP_FLAGS_DRV_MODE: u32 = 4;
const HELPER_REDIRECT_MAP: i32 = 51;
const XDP_DROP: i32 = 1;
const XDP_PASS: i32 = 2;

// Opcodes, from RFC 9669.
const LOAD_8: u8 = 0x71;
const LOAD_32: u8 = 0x61;
const LOAD_WIDE: u8 = 0x18;
const MOVE: u8 = 0xb7;
const MOVE_REGISTER: u8 = 0xbf;
const ADD: u8 = 0x07;
const JUMP_IF_ABOVE_REGISTER: u8 = 0x2d;
const JUMP_IF_DIFFERENT_32: u8 = 0x56;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;

#[repr(C)]
struct Instruction(u8, u8, i16, i32);

fn op(code: u8, to: u8, from: u8, offset: i16, immediate: i32) -> Instruction {
    Instruction(code, from << 4 | to, offset, immediate)
}

/// A pointer as two words of `union bpf_attr`, on a little-endian machine.
fn halves<T: ?Sized>(value: &T) -> [u32; 2] {
    let address = std::ptr::from_ref(value).expose_provenance() as u64;
    [address as u32, (address >> 32) as u32]
}

/// Returns the call's result, and its attributes as the kernel has left them.
///
/// # Safety
/// The pointers among `fields` are valid for what `command` does with them.
unsafe fn bpf(command: i32, fields: &[&[u32]]) -> io::Result<(usize, Vec<u32>)> {
    let mut attributes = fields.concat();
    attributes.resize(20, 0);
    let (pointer, len) = (attributes.as_mut_ptr(), size_of_val(&attributes[..]));
    // SAFETY: the kernel stays within `len`, and the caller vouches for the pointers.
    let result = check(unsafe { libc::syscall(libc::SYS_bpf, command, pointer, len) })?;
    Ok((result, attributes))
}

/// # Safety
/// As [`bpf`], for a command that returns a descriptor.
unsafe fn create(command: i32, fields: &[&[u32]]) -> io::Result<OwnedFd> {
    // SAFETY: the caller vouches for the call, and the descriptor is new.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(command, fields)?.0 as i32)) }
}

fn number(fd: &impl AsRawFd) -> u32 {
    fd.as_raw_fd() as u32
}

pub(crate) struct Program(OwnedFd);

impl Program {
    fn load(code: &[Instruction]) -> io::Result<Self> {
        let (head, licence) = ([PROG_TYPE_XDP, code.len() as u32], c"Dual MIT/GPL");
        // SAFETY: the kernel reads the code and the licence, which outlive the call.
        unsafe { create(PROG_LOAD, &[&head, &halves(code), &halves(licence)]) }.map(Self)
    }

    pub(crate) fn that_drops() -> io::Result<Self> {
        Self::load(&[op(MOVE, 0, 0, 0, XDP_DROP), op(EXIT, 0, 0, 0, 0)])
    }

    /// Redirects UDP for `address` to the socket of its queue. The rest is passed, so that a real
    /// interface stays in use.
    pub(crate) fn that_redirects(address: Ipv4Addr, sockets: &[Xsk]) -> io::Result<Self> {
        let shape = [MAP_TYPE_XSKMAP, 4, 4, sockets.len() as u32];
        // SAFETY: there is no pointer.
        let map = unsafe { create(MAP_CREATE, &[&shape]) }?;
        for (queue, xsk) in (0_u32..).zip(sockets) {
            let (head, socket) = ([number(&map), 0], number(&xsk.socket));
            // SAFETY: the kernel reads a word at each pointer.
            unsafe { bpf(MAP_UPDATE_ELEM, &[&head, &halves(&queue), &halves(&socket)]) }?;
        }
        let ipv4 = i32::from_le_bytes([0x08, 0x00, 0x45, 0x00]);
        Self::load(&[
            op(MOVE, 0, 0, 0, XDP_PASS),
            op(LOAD_32, 2, 1, 0, 0), // data
            op(LOAD_32, 3, 1, 4, 0), // data_end
            op(MOVE_REGISTER, 4, 2, 0, 0),
            op(ADD, 4, 0, 0, 34),
            op(JUMP_IF_ABOVE_REGISTER, 4, 3, 11, 0),
            op(LOAD_32, 4, 2, 12, 0), // ethertype, version, length and DSCP
            op(JUMP_IF_DIFFERENT_32, 4, 0, 9, ipv4),
            op(LOAD_8, 4, 2, 23, 0), // protocol
            op(JUMP_IF_DIFFERENT_32, 4, 0, 7, libc::IPPROTO_UDP),
            op(LOAD_32, 4, 2, 30, 0), // destination
            op(
                JUMP_IF_DIFFERENT_32,
                4,
                0,
                5,
                i32::from_le_bytes(address.octets()),
            ),
            op(LOAD_32, 2, 1, 16, 0), // rx_queue_index
            op(LOAD_WIDE, 1, 1, 0, map.as_raw_fd()),
            op(0, 0, 0, 0, 0),
            op(MOVE, 3, 0, 0, XDP_PASS),
            op(CALL, 0, 0, 0, HELPER_REDIRECT_MAP),
            op(EXIT, 0, 0, 0, 0),
        ])
    }

    /// It stays attached for as long as the result is open.
    pub(crate) fn attach(&self, ifindex: u32, mode: AttachMode) -> io::Result<OwnedFd> {
        let flags = match mode {
            AttachMode::Native => XDP_FLAGS_DRV_MODE,
            _ => XDP_FLAGS_SKB_MODE,
        };
        let fields = [number(&self.0), ifindex, ATTACH_TYPE_XDP, flags];
        // SAFETY: there is no pointer.
        unsafe { create(LINK_CREATE, &[&fields]) }
    }

    /// The mean time of `repeat` runs on `frame`.
    pub(crate) fn test_run(&self, frame: &[u8], repeat: u32) -> io::Result<Duration> {
        const DURATION: usize = 9;
        let head = [number(&self.0), 0, frame.len() as u32, 0];
        // SAFETY: the kernel reads the frame, and is given no place to write one.
        let (_, answer) = unsafe { bpf(PROG_TEST_RUN, &[&head, &halves(frame), &[0, 0, repeat]]) }?;
        Ok(Duration::from_nanos(answer[DURATION].into()))
    }
}
