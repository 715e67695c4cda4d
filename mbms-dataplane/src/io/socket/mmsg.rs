//! `recvmmsg` and `sendmmsg` on frames, without allocating.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;

use socket2::Socket;

use super::{Outgoing, RawAddress};
use crate::frame::{Frame, HEADROOM};
use crate::io::BATCH;
use crate::io::sys::check;

fn blank() -> ([libc::iovec; BATCH], [libc::mmsghdr; BATCH]) {
    // SAFETY: both are integers and raw pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}

/// Receives into the frames, after their headroom. Returns how many were filled; `results` has the
/// sender and length of each. A longer datagram fills its frame and loses the rest.
pub(super) fn receive(
    socket: &Socket,
    frames: &mut [Frame],
    results: &mut [(RawAddress, usize); BATCH],
) -> io::Result<usize> {
    let (mut buffers, mut headers) = blank();
    let count = frames.len().min(BATCH);
    for (((frame, (address, _)), buffer), header) in frames
        .iter_mut()
        .zip(results.iter_mut())
        .zip(&mut buffers)
        .zip(&mut headers)
    {
        let room = &mut frame.bytes_mut()[HEADROOM..];
        *buffer = libc::iovec {
            iov_base: room.as_mut_ptr().cast(),
            iov_len: room.len(),
        };
        (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (buffer, 1);
        (header.msg_hdr.msg_name, header.msg_hdr.msg_namelen) =
            (address.as_mut_ptr().cast(), address.len() as _);
    }
    let (fd, no_timeout) = (socket.as_raw_fd(), std::ptr::null_mut());
    // SAFETY: the first `count` headers point to buffers that are ours until the call returns.
    let filled =
        check(unsafe { libc::recvmmsg(fd, headers.as_mut_ptr(), count as _, 0, no_timeout) })?;
    for ((_, len), header) in results.iter_mut().zip(&headers[..filled]) {
        *len = header.msg_len as usize;
    }
    Ok(filled)
}

/// Sends the first packets, and returns how many. An error is the first packet's.
pub(super) fn send(socket: &Socket, packets: &[Outgoing]) -> io::Result<usize> {
    let (mut buffers, mut headers) = blank();
    let count = packets.len().min(BATCH);
    for ((outgoing, buffer), header) in packets.iter().zip(&mut buffers).zip(&mut headers) {
        let (bytes, to) = (outgoing.packet.bytes(), &outgoing.route.destination);
        *buffer = libc::iovec {
            iov_base: bytes.as_ptr().cast_mut().cast(),
            iov_len: bytes.len(),
        };
        (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (buffer, 1);
        (header.msg_hdr.msg_name, header.msg_hdr.msg_namelen) =
            (to.as_ptr().cast_mut().cast(), to.len());
    }
    // SAFETY: the first `count` headers point to buffers that outlive the call, which only reads them.
    check(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count as _, 0) })
}
