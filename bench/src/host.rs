//! The machine that the benchmark runs on: its CPUs and its clocks.

use std::time::Duration;

use core_affinity::CoreId;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::ClockId;
use nix::unistd::Pid;

/// The first and the last CPU that this thread may use. They are seldom threads of one core.
pub(crate) fn two_cpus() -> Option<[usize; 2]> {
    match core_affinity::get_core_ids()?[..] {
        [first, .., last] => Some([first.id, last.id]),
        _ => None,
    }
}

/// Keeps this thread on a CPU, if the host allows that.
pub(crate) fn pin(id: usize) {
    core_affinity::set_for_current(CoreId { id });
}

/// Keeps this thread on a CPU until it is dropped. A process started meanwhile would inherit that.
pub(crate) struct Pinned(Option<CpuSet>);

impl Pinned {
    pub(crate) fn to(id: usize) -> Self {
        let before = sched_getaffinity(Pid::from_raw(0)).ok();
        pin(id);
        Self(before)
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        _ = self
            .0
            .map(|cpus| sched_setaffinity(Pid::from_raw(0), &cpus));
    }
}

/// Runs `work` on a pinned thread, so that this one and its later children stay free.
pub(crate) fn on_one_cpu<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            two_cpus().inspect(|&[_, last]| pin(last));
            work()
        });
        thread.join().expect("the work does not panic")
    })
}

/// How long this thread has run. Time that other processes had the CPU is not in it.
pub(crate) fn thread_time() -> Duration {
    let time = ClockId::CLOCK_THREAD_CPUTIME_ID.now();
    time.expect("Linux has a clock for each thread").into()
}
