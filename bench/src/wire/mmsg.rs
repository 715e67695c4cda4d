//! The baseline on sockets: `recvmmsg`, then `sendmmsg` on one connected socket.

#![allow(unsafe_code)]

use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{setsockopt, sockopt};

use super::baseline::{BATCH, Forward, NAP_MS};
use crate::net::Site;
use crate::net::sys::check;
use crate::traffic::port;

/// As the data plane asks for.
const BUFFER_OCTETS: usize = 2 << 20;

pub(super) struct Mmsg {
    listeners: Vec<UdpSocket>,
    epoll: Epoll,
    output: UdpSocket,
    buffers: Vec<[u8; 2048]>,
}

impl Mmsg {
    /// With one port it needs no epoll, and each call returns a whole batch.
    pub(super) fn open(site: &Site, ports: usize) -> Result<Self> {
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
        let (epoll, mut listeners) = (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, Vec::new());
        for bearer in 0..ports {
            let address = (site.addresses.mb2u, port(bearer));
            let socket = UdpSocket::bind(address).with_context(|| format!("{address:?}"))?;
            socket.set_nonblocking(true)?;
            setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_OCTETS)?;
            if ports > 1 {
                epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, bearer as u64))?;
            }
            listeners.push(socket);
        }
        let output = UdpSocket::bind("0.0.0.0:0")?;
        setsockopt(&output, sockopt::SndBufForce, &BUFFER_OCTETS)?;
        output.connect((site.addresses.gateway, port(0)))?;
        Ok(Self {
            listeners,
            epoll,
            output,
            buffers: vec![[0; _]; BATCH],
        })
    }

    /// Reads each of these listeners once, and sends what they had in one call.
    fn forward(&mut self, ready: impl Iterator<Item = usize>) -> usize {
        // SAFETY: both are integers and raw pointers, for which zero is valid.
        let (mut parts, mut headers): ([libc::iovec; BATCH], [libc::mmsghdr; BATCH]) =
            unsafe { std::mem::zeroed() };
        for ((buffer, part), header) in self.buffers.iter_mut().zip(&mut parts).zip(&mut headers) {
            (part.iov_base, part.iov_len) = (buffer.as_mut_ptr().cast(), buffer.len());
            (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (part, 1);
        }
        let mut count = 0;
        for index in ready {
            let (fd, rest) = (self.listeners[index].as_raw_fd(), &mut headers[count..]);
            let (room, no_timeout) = (rest.len() as u32, std::ptr::null_mut());
            // SAFETY: the headers point to buffers that are ours until the call returns.
            let filled = unsafe { libc::recvmmsg(fd, rest.as_mut_ptr(), room, 0, no_timeout) };
            count += check(filled).unwrap_or(0);
            if count == BATCH {
                break;
            }
        }
        if count == 0 {
            return 0;
        }
        for header in &mut headers[..count] {
            // SAFETY: it points into `parts`, which nothing else refers to now.
            unsafe { (*header.msg_hdr.msg_iov).iov_len = header.msg_len as usize };
        }
        let fd = self.output.as_raw_fd();
        // SAFETY: as above, and the call only reads the buffers.
        check(unsafe { libc::sendmmsg(fd, headers.as_mut_ptr(), count as u32, 0) }).unwrap_or(0)
    }
}

impl Forward for Mmsg {
    fn turn(&mut self) -> usize {
        if self.listeners.len() == 1 {
            return self.forward([0].into_iter());
        }
        let mut events = [EpollEvent::empty(); BATCH];
        let ready = self.epoll.wait(&mut events, 0_u8).unwrap_or(0);
        self.forward(events[..ready].iter().map(|event| event.data() as usize))
    }

    fn sleep(&mut self) {
        let watched = match &self.listeners[..] {
            [only] => only.as_fd(),
            _ => self.epoll.0.as_fd(),
        };
        _ = poll(&mut [PollFd::new(watched, PollFlags::POLLIN)], NAP_MS);
    }
}
