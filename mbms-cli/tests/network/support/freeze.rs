//! Stops one thread of a child process, as a debugger would.

#![allow(unsafe_code)]

use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::Plane;

/// The thread runs again when this is dropped, which the thread that made it must do.
pub(crate) struct Frozen(Pid);

impl Frozen {
    pub(crate) fn thread(plane: &Plane, name: &str) -> Self {
        let task = plane.thread(name);
        let frozen = Self(Pid::from_raw(
            task.file_name().unwrap().to_str().unwrap().parse().unwrap(),
        ));
        assert!(frozen.trace(libc::PTRACE_SEIZE as _) && frozen.trace(libc::PTRACE_INTERRUPT as _));
        assert!(matches!(frozen.wait(), WaitStatus::PtraceEvent(..)));
        frozen
    }

    /// Whether the thread has ended. Its process is not reaped until this has said so.
    pub(crate) fn has_ended(&self) -> bool {
        let status = waitpid(self.0, Some(WaitPidFlag::__WALL | WaitPidFlag::WNOHANG));
        matches!(
            status,
            Ok(WaitStatus::Exited(..) | WaitStatus::Signaled(..))
        )
    }

    fn wait(&self) -> WaitStatus {
        waitpid(self.0, Some(WaitPidFlag::__WALL)).unwrap_or(WaitStatus::StillAlive)
    }

    fn trace(&self, request: u32) -> bool {
        // SAFETY: the requests used here take no address and touch none of our memory.
        unsafe { libc::ptrace(request as _, self.0.as_raw(), 0_usize, 0_usize) == 0 }
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        if !self.trace(libc::PTRACE_DETACH as _) {
            self.wait();
        }
    }
}
