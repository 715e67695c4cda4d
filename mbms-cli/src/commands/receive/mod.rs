//! `mbms receive`.

mod args;
mod mcptt;
mod report;
mod sink;

use std::fs::File;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use mbms_pcap::{Output, Resolution};
use mbms_receiver::{Arrival, Delivery, Live, Membership, Receiver, Replay};

use super::terminal::{self, Input};
pub(crate) use args::Args;
use mcptt::Session;
use report::Outcome;
use sink::Sink;

/// How often time is let pass for bearers that have fallen silent.
const TICK: Duration = Duration::from_millis(20);
/// A longer pause in a capture is shortened to this when it is played.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let settings = (args.settings()).unwrap_or_else(|problem| terminal::refuse_usage(problem));
    let receiver = Receiver::new(settings)?;
    let outcome = match &args.capture {
        Some(path) => replay(&args, path, receiver)?,
        None => listen(&args, receiver)?,
    };
    terminal::print(&outcome, args.json, report::describe)
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

fn listen(args: &Args, mut receiver: Receiver) -> anyhow::Result<Outcome> {
    let mut membership = Membership::default();
    membership.sources.clone_from(&args.sources);
    membership.interface.clone_from(&args.interface);
    let mut live = Live::new()?;
    let mut addresses = Vec::new();
    for (address, ports) in &args.listen {
        for port in ports.clone() {
            addresses.push(live.listen((*address, port).into(), &membership)?);
        }
    }
    // Written in place, so that it can be followed while it grows.
    let create = |path| File::create(path).with_context(|| cannot_write(path));
    let file = args.write.as_deref().map(create).transpose()?;
    let mut ear = Ear {
        sink: Sink::new(file, Resolution::Microseconds, args.forward)?,
        session: Session::open(&args.mcptt)?,
    };
    let stop = terminal::stop_flag()?;
    let bar = terminal::progress_bar(None, "{spinner} {elapsed} {pos} packets; Ctrl-C to report")?;
    let sip = (ear.session.as_ref()).map(|it| tracing::field::display(it.address));
    tracing::info!(sockets = addresses.len(), first = %addresses[0], sip, "ready");

    let (start, mut last_tick) = (Instant::now(), Instant::now());
    while !stop.load(Ordering::Relaxed) && args.seconds.is_none_or(|most| start.elapsed() < most) {
        // Read before the poll: all that arrived by then has been taken once the sockets are empty.
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        if let Some(session) = &mut ear.session {
            session.exchange(now);
            (session.client.max_cid()).map_or(Ok(()), |it| receiver.set_max_cid(it))?;
        }
        let drained = live.poll(TICK, |arrival| ear.receive(&mut receiver, arrival))?;
        if last_tick.elapsed() >= TICK {
            last_tick = Instant::now();
            if drained {
                receiver.advance(now, |packet| ear.take(packet));
            }
            ear.sink.flush()?;
            bar.set_position(ear.sink.packets());
        }
    }
    live.poll(Duration::ZERO, |arrival| {
        ear.receive(&mut receiver, arrival)
    })?;
    let report = receiver.finish(|packet| ear.take(packet));
    ear.sink.flush()?;
    Ok(Outcome {
        report,
        socket_drops: Some(live.drops()),
        capture: None,
        mcptt: ear.session.map(Session::close),
    })
}

/// Passes on all that a live receiver restores, or as an MCPTT client its groups' voice.
struct Ear {
    sink: Sink<File>,
    session: Option<Session>,
}

impl Ear {
    fn receive(&mut self, receiver: &mut Receiver, arrival: &Arrival<'_>) {
        if (self.session.as_ref()).is_none_or(|it| it.client.is_tuned(arrival.time)) {
            receiver.receive(arrival, |packet| self.take(packet));
        }
    }

    fn take(&mut self, packet: Delivery<'_>) {
        if (self.session.as_mut()).is_none_or(|it| it.client.take(&packet)) {
            self.sink.take(packet);
        }
    }
}

fn replay(args: &Args, path: &Path, mut receiver: Receiver) -> anyhow::Result<Outcome> {
    let target = args.write.as_deref();
    if target.is_some_and(|target| mbms_pcap::is_same_file(path, target)) {
        terminal::refuse_usage("--capture and --write name the same file");
    }
    let blame = |error| terminal::blame(error, path, target.unwrap_or(path));
    let input = Input::open(path)?;
    let stop = input.stop.clone();
    let mut replay = Replay::new(input).map_err(blame)?;
    let create = |path| Output::create(path).with_context(|| cannot_write(path));
    let mut output = target.map(create).transpose()?;
    let mut sink = Sink::new(output.as_mut(), replay.resolution(), args.forward)?;

    let mut pace = args.forward.map(|_| Pace::default());
    let mut more = true;
    while more {
        anyhow::ensure!(!stop.load(Ordering::Relaxed), "interrupted");
        let step = replay.step(|arrival| {
            if let Some(pace) = &mut pace {
                pace.wait_for(arrival.time);
            }
            receiver.receive(arrival, |packet| sink.take(packet));
        });
        more = step
            .and_then(|more| sink.check().map(|()| more))
            .map_err(blame)?;
    }
    let report = receiver.finish(|packet| sink.take(packet));
    sink.flush().map_err(blame)?;
    drop(sink);
    if let Some((output, target)) = output.zip(target) {
        output.commit().with_context(|| cannot_write(target))?;
    }
    let capture = replay.counters();
    terminal::warn_if_cut(&capture.frames, path);
    Ok(Outcome {
        report,
        socket_drops: None,
        capture: Some(capture),
        mcptt: None,
    })
}

/// Plays a capture at the speed at which it was made.
#[derive(Default)]
struct Pace {
    /// The last datagram's time in the capture, and when it was due.
    last: Option<(Duration, Instant)>,
}

impl Pace {
    fn wait_for(&mut self, time: Duration) {
        let due = self.last.map_or_else(Instant::now, |(before, due)| {
            due + time.saturating_sub(before).min(LONGEST_PAUSE)
        });
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        self.last = Some((time, due));
    }
}
