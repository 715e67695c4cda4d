//! A pinned thread that runs one pipeline, and the handle through which it is told of changes.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use crossbeam_channel::{Receiver, Sender};
use mbms_api::{Feed, Flow};
use nix::sys::eventfd::{EfdFlags, EventFd};
use socket2::Socket;

use crate::clock::{Clock, Now};
use crate::io::LiveIo;
use crate::pipeline::{Pipeline, Route};
use crate::rush::Rush;
use crate::tally::{FeedTally, Tally, WorkerTally};
use crate::tap::Sink;

/// An idle worker still goes round this often, to show that it is alive.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);
/// A large change is spread over many turns, so that packets keep moving.
const COMMANDS_PER_TURN: usize = 4;
/// How long a stopping worker goes on sending.
const DRAIN_TIME: Duration = Duration::from_secs(1);

pub(crate) enum Command {
    Put {
        slot: u32,
        flow: Arc<Flow>,
        tally: Arc<Tally>,
        route: Route,
    },
    PutFeed {
        slot: u32,
        flow: u32,
        feed: Box<Feed>,
        tally: Arc<FeedTally>,
    },
    Listen {
        slot: u32,
        socket: Arc<Socket>,
    },
    SetRoute {
        slot: u32,
        route: Route,
    },
    Remove {
        slot: u32,
    },
    StandBy(bool),
    Tap(Arc<Sink>),
    /// Dropped once all commands before it have been applied.
    Barrier(Sender<()>),
    /// Close the open sequences, and end.
    Stop,
}

#[derive(Clone)]
pub(crate) struct Worker {
    pub(crate) cpu: usize,
    pub(crate) tally: Arc<WorkerTally>,
    commands: Sender<Command>,
    doorbell: Arc<EventFd>,
}

pub(crate) type WorkerThread = JoinHandle<anyhow::Result<()>>;

impl Worker {
    /// Returns once the thread is pinned and ready.
    pub(crate) fn spawn<I: LiveIo>(
        index: usize,
        cpu: usize,
        mut pipeline: Pipeline<I>,
        clock: Arc<Clock>,
    ) -> anyhow::Result<(Self, WorkerThread)> {
        let (commands, inbox) = crossbeam_channel::unbounded();
        let doorbell = Arc::new(EventFd::from_flags(
            EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK,
        )?);
        let worker = Self {
            cpu,
            tally: Arc::clone(&pipeline.tally),
            commands,
            doorbell: Arc::clone(&doorbell),
        };
        let (ready, readiness) = crossbeam_channel::bounded(1);
        let thread = std::thread::Builder::new()
            .name(format!("worker-{index}"))
            .spawn(move || {
                if !core_affinity::set_for_current(core_affinity::CoreId { id: cpu }) {
                    bail!("cannot pin worker {index} to CPU {cpu}");
                }
                pipeline
                    .egress
                    .io
                    .start(doorbell)
                    .context("cannot start the back end")?;
                _ = ready.send(());
                run(&mut pipeline, &inbox, &clock)
            })?;
        if readiness.recv().is_err() {
            join(thread)?;
            bail!("worker {index} ended as it started");
        }
        Ok((worker, thread))
    }

    /// The worker sees the command when it is next awake. If it has died, the supervisor tells.
    pub(crate) fn send(&self, command: Command) {
        _ = self.commands.send(command);
    }

    pub(crate) fn wake(&self) {
        _ = self.doorbell.write(1);
    }
}

pub(crate) fn join(thread: WorkerThread) -> anyhow::Result<()> {
    thread.join().unwrap_or_else(|_| bail!("it panicked"))
}

fn run<I: LiveIo>(
    pipeline: &mut Pipeline<I>,
    inbox: &Receiver<Command>,
    clock: &Clock,
) -> anyhow::Result<()> {
    let (mut busy_since, mut rush) = (None, Rush::default());
    loop {
        pipeline.tally.turns.add(1);
        let now = clock.now();
        if let Some(since) = busy_since.take() {
            pipeline.tally.busy_ns.add(now.nanos - since);
        }
        for command in inbox.try_iter().take(COMMANDS_PER_TURN) {
            if matches!(command, Command::Stop) {
                stop(pipeline, clock);
                return Ok(());
            }
            apply(pipeline, command, now).context("cannot change a flow's socket")?;
        }
        busy_since = (pipeline.turn(now) > 0).then_some(now.nanos);
        busy_since.inspect(|&nanos| rush.note_batch(nanos));
        pipeline.spread_closings(rush.is_on(now.nanos));
        if busy_since.is_some() || rush.is_on(now.nanos) || !inbox.is_empty() {
            continue;
        }
        let until_due = pipeline
            .deadline()
            .map(|due| Duration::from_nanos(due.saturating_sub(now.nanos)));
        let timeout = until_due.map_or(LONGEST_SLEEP, |timeout| timeout.min(LONGEST_SLEEP));
        if !timeout.is_zero() {
            pipeline
                .egress
                .io
                .wait(timeout, &mut pipeline.egress.pool)
                .context("cannot wait for packets")?;
        }
    }
}

fn apply<I: LiveIo>(pipeline: &mut Pipeline<I>, command: Command, now: Now) -> std::io::Result<()> {
    match command {
        Command::Put {
            slot,
            flow,
            tally,
            route,
        } => pipeline.put(slot, &flow, tally, route, now),
        Command::PutFeed {
            slot,
            flow,
            feed,
            tally,
        } => pipeline.put_feed(slot, flow, &feed, tally),
        Command::Listen { slot, socket } => pipeline.egress.io.listen(slot, Some(socket))?,
        Command::SetRoute { slot, route } => pipeline.set_route(slot, route, now),
        Command::Remove { slot } => {
            pipeline.remove(slot, now);
            pipeline.egress.io.listen(slot, None)?;
        }
        Command::StandBy(is_standing_by) => pipeline.stand_by(is_standing_by, now),
        Command::Tap(sink) => pipeline.egress.taps.add(&sink),
        Command::Barrier(done) => drop(done),
        Command::Stop => {}
    }
    Ok(())
}

/// Passes on what has already arrived, then closes every sequence.
fn stop<I: LiveIo>(pipeline: &mut Pipeline<I>, clock: &Clock) {
    let deadline = Instant::now() + DRAIN_TIME / 10;
    while pipeline.turn(clock.now()) > 0 && Instant::now() < deadline {}
    let deadline = Instant::now() + DRAIN_TIME;
    pipeline.close_all(clock.now(), || Instant::now() < deadline);
}
