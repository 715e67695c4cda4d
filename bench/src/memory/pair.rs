//! Two workers at once, beside one alone, by the wall clock.

use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use anyhow::Result;
use mbms_wire::Simd;

use super::worker::Worker;
use crate::host::pin;
use crate::traffic::{Shape, Stages};

/// How many packets a worker handled, and between which instants.
type Shift = (usize, Instant, Instant);

/// Keeps two threads in step.
struct Gate {
    asleep: Barrier,
    awake: AtomicUsize,
}

impl Gate {
    /// Both threads leave within nanoseconds of each other, which a wake-up alone cannot do.
    fn pass_together(&self) {
        self.asleep.wait();
        let both = (self.awake.fetch_add(1, Ordering::AcqRel) + 1).next_multiple_of(2);
        while self.awake.load(Ordering::Acquire) < both {
            std::hint::spin_loop();
        }
    }
}

/// The rates of both together and of one alone, in each round. The workers take turns at being
/// the one.
pub(super) fn measure(cpus: [usize; 2], rounds: usize) -> Result<[Vec<f64>; 2]> {
    let new = || Worker::audited(Shape::THOUSAND_FLOWS, Stages::ALL, Simd::detect());
    let workers = [new()?, new()?];
    let gate = &Gate {
        asleep: Barrier::new(2),
        awake: AtomicUsize::new(0),
    };
    let [first, second] = std::thread::scope(|scope| {
        let mut sides = 0..;
        let threads = workers.map(|worker| {
            let side = sides.next().expect("an endless range");
            scope.spawn(move || {
                pin(cpus[side]);
                run(worker, side, rounds, gate)
            })
        });
        threads.map(|thread| thread.join().expect("a worker does not panic"))
    });
    let (first, second) = (first?, second?);
    let rate = |(packets, start, end): Shift| packets as f64 / (end - start).as_secs_f64();
    let rounds = first
        .into_iter()
        .zip(second)
        .map(|((a, a_alone), (b, b_alone))| {
            let together = (a.0 + b.0, a.1.min(b.1), a.2.max(b.2));
            let alone = a_alone.or(b_alone).expect("one of them ran alone");
            (rate(together), rate(alone))
        });
    Ok(<(Vec<_>, Vec<_>)>::from_iter(rounds).into())
}

fn run(
    mut worker: Worker,
    side: usize,
    rounds: usize,
    gate: &Gate,
) -> Result<Vec<(Shift, Option<Shift>)>> {
    let mut shift = |is_together: bool| {
        // No early return, for the other thread would wait for ever: `check` finds the fault.
        let packets = worker.fill_sequences().unwrap_or(0);
        if is_together {
            gate.pass_together();
        }
        let start = Instant::now();
        worker.work();
        let end = Instant::now();
        if is_together {
            gate.asleep.wait();
        }
        worker.drain(|_| {});
        (packets, start, end)
    };
    let round = |round: usize| {
        let together = shift(true);
        let alone = (round % 2 == side).then(|| shift(false));
        gate.asleep.wait();
        (together, alone)
    };
    let shifts = (0..rounds).map(round).collect();
    worker.check()?;
    Ok(shifts)
}
