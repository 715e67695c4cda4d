//! Watches the workers, the clock and the network. A data plane that cannot forward must end
//! loudly, so that it is restarted, rather than stay up as a black hole.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use tokio::sync::oneshot;
use tokio::time::MissedTickBehavior;

use crate::clock::Clock;
use crate::io::xdp::LogPump;
use crate::manager::Manager;
use crate::routing::{News, Watch};
use crate::worker::{self, Command, Worker, WorkerThread};

const TICK: Duration = Duration::from_millis(250);
/// A stall is counted in our own ticks, so that a pause of the whole process is none.
const STALL_TICKS: u32 = 12;
const STOP_TIME: Duration = Duration::from_secs(5);
const REROUTE_INTERVAL: Duration = Duration::from_secs(1);

struct Watched {
    worker: Worker,
    thread: WorkerThread,
    turns: u64,
    still_ticks: u32,
}

pub(crate) struct Supervisor {
    workers: Vec<Watched>,
    clock: Arc<Clock>,
    xdp_log: Option<LogPump>,
    has_named_offload: bool,
}

impl Supervisor {
    pub(crate) fn new(
        workers: Vec<(Worker, WorkerThread)>,
        clock: Arc<Clock>,
        xdp_log: Option<LogPump>,
    ) -> Self {
        let watch = |(worker, thread)| Watched {
            worker,
            thread,
            turns: 0,
            still_ticks: 0,
        };
        Self {
            workers: workers.into_iter().map(watch).collect(),
            clock,
            xdp_log,
            has_named_offload: false,
        }
    }

    /// Returns only when a worker has died or stalled.
    pub(crate) async fn watch(&mut self) -> anyhow::Result<Infallible> {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            self.check_workers()?;
            self.clock.follow_steps();
            self.xdp_log.iter_mut().for_each(|pump| pump());
            self.name_checksum_offload();
        }
    }

    fn check_workers(&mut self) -> anyhow::Result<()> {
        if let Some(index) = self
            .workers
            .iter()
            .position(|watched| watched.thread.is_finished())
        {
            worker::join(self.workers.remove(index).thread)
                .with_context(|| format!("worker {index} has died"))?;
            bail!("worker {index} has ended");
        }
        for (index, watched) in self.workers.iter_mut().enumerate() {
            let turns = watched.worker.tally.turns.get();
            watched.still_ticks = if turns == watched.turns {
                watched.still_ticks + 1
            } else {
                0
            };
            watched.turns = turns;
            if watched.still_ticks >= STALL_TICKS {
                bail!(
                    "worker {index} on CPU {} has stalled for {:?}",
                    watched.worker.cpu,
                    TICK * STALL_TICKS
                );
            }
        }
        Ok(())
    }

    fn name_checksum_offload(&mut self) {
        let has_seen = |watched: &Watched| watched.worker.tally.unfinished_checksums.get() > 0;
        if !self.has_named_offload && self.workers.iter().any(has_seen) {
            self.has_named_offload = true;
            tracing::warn!(
                "dropping datagrams with an unfinished UDP checksum: their sender is on this host, and \
                 leaves the checksum to transmit offload. Run `ethtool -K DEV tx off` on its end of the veth"
            );
        }
    }

    /// Lets the workers close their open sequences.
    pub(crate) async fn stop(self) -> anyhow::Result<()> {
        for watched in &self.workers {
            watched.worker.send(Command::Stop);
            watched.worker.wake();
        }
        let deadline = Instant::now() + STOP_TIME;
        for (index, watched) in self.workers.into_iter().enumerate() {
            while !watched.thread.is_finished() {
                anyhow::ensure!(Instant::now() < deadline, "worker {index} did not stop");
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
            worker::join(watched.thread).with_context(|| format!("worker {index} failed"))?;
        }
        Ok(())
    }
}

/// Starts the thread that keeps next hops and load figures current, for as long as the manager
/// lives. The channel tells if it fails.
pub(crate) fn follow_network(
    manager: Weak<Mutex<Manager>>,
    watch: Option<Watch>,
) -> anyhow::Result<oneshot::Receiver<anyhow::Error>> {
    let (failed, failure) = oneshot::channel();
    let follow = move || -> anyhow::Result<()> {
        let mut due = Instant::now();
        loop {
            let timeout = due.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
            let news = watch
                .as_ref()
                .map(|watch| watch.next(timeout))
                .unwrap_or_else(|| {
                    std::thread::sleep(timeout);
                    News::default()
                });
            let Some(manager) = manager.upgrade() else {
                return Ok(());
            };
            let (started, is_due) = (Instant::now(), Instant::now() >= due);
            if is_due {
                due = started + REROUTE_INTERVAL;
            }
            let mut locked = manager.lock().ok().context("the manager has panicked")?;
            let locked_at = Instant::now();
            locked.measure_load();
            locked.reroute(&news, is_due)?;
            if news.routes || is_due {
                locked.follow_shared_addresses()?;
            }
            drop(locked);
            // However fast routes churn, the API gets at least half of the time.
            std::thread::sleep(locked_at.elapsed());
        }
    };
    std::thread::Builder::new()
        .name("next-hops".into())
        .spawn(move || follow().map_err(|error| failed.send(error)))?;
    Ok(failure)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Config, Want};

    #[tokio::test]
    async fn a_worker_that_dies_is_named_with_its_cause() {
        let config = Config {
            workers: 2,
            io_uring: Want::Off,
            ..Config::default()
        };
        let clock = Arc::new(Clock::new(config.clock));
        let workers = crate::startup::start(&config, &clock).unwrap().workers;
        // epoll refuses to watch one socket twice.
        let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        let socket = Arc::new(socket2::Socket::from(socket));
        for slot in 0..2 {
            let socket = Arc::clone(&socket);
            workers[1].0.send(Command::Listen { slot, socket });
        }
        let Err(error) = Supervisor::new(workers, clock, None).watch().await;
        let message = format!("{error:#}");
        assert!(
            message.starts_with("worker 1 has died: cannot"),
            "{message}"
        );
    }
}
