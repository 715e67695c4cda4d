//! The system calls that have no safe wrapper.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use nix::sched::{CloneFlags, setns};
use nix::sys::{prctl, signal::Signal};
use nix::unistd::{getpid, getppid};

fn check(result: libc::c_int) -> io::Result<()> {
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}

/// Makes the child enter `namespace`, and be killed when the thread that starts it ends.
pub(crate) fn confine_child(command: &mut Command, namespace: Option<Arc<OwnedFd>>) {
    let parent = getpid();
    let confine = move || {
        if let Some(namespace) = &namespace {
            setns(namespace.as_fd(), CloneFlags::CLONE_NEWNET)?;
        }
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        if getppid() != parent {
            // The parent died before the request above took effect.
            return Err(io::Error::from_raw_os_error(libc::ESRCH));
        }
        Ok(())
    };
    // SAFETY: between fork and exec the closure only makes system calls: no lock, no allocation.
    unsafe { command.pre_exec(confine) };
}

/// What `ethtool -K NAME tx off` does. `socket` is any socket in the interface's namespace.
pub(crate) fn disable_tx_checksum(socket: &impl AsRawFd, name: &str) -> io::Result<()> {
    const ETHTOOL_STXCSUM: u32 = 0x17;
    // struct ethtool_value: the command, then "off".
    let mut value = [ETHTOOL_STXCSUM, 0];
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_data: value.as_mut_ptr().cast(),
        },
    };
    let room = &mut request.ifr_name[..libc::IFNAMSIZ - 1];
    for (slot, octet) in room.iter_mut().zip(name.bytes()) {
        *slot = octet as libc::c_char;
    }
    // SAFETY: `request` and the `value` that it points to outlive the call; the name ends in NUL.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) })
}

/// Binds a packet socket to every protocol on one interface.
pub(crate) fn bind_to_interface(socket: &impl AsRawFd, index: u32) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: index as libc::c_int,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let length = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the pointer and length describe `address`, which outlives the call.
    check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) })
}

/// Asks for `tpacket_auxdata` with each frame.
pub(crate) fn enable_auxiliary_data(socket: &impl AsRawFd) -> io::Result<()> {
    let on: libc::c_int = 1;
    let length = size_of_val(&on) as libc::socklen_t;
    // SAFETY: the pointer and length describe `on`, which outlives the call.
    check(unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_PACKET,
            libc::PACKET_AUXDATA,
            (&raw const on).cast(),
            length,
        )
    })
}
