//! How long a failure interrupts signalling or voice, with real etcd and keepalived.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mbms_lab::cluster::{Cluster, Layout, Requests, Talk};
use nix::sys::signal::Signal;

use super::{mbms_and_scratch, repeat};
use crate::report::{Bound, Medium, Row, Unit};

type Trial = fn(&mut Bed) -> Result<Duration>;

/// Each with the nanoseconds required. The first two are the quick ones.
const TRIALS: [(&str, &str, f64, Trial); 6] = [
    (
        "takeover_killed",
        "Control takeover: the leader is killed",
        5e9,
        |bed| bed.fail_leader(Signal::SIGKILL),
    ),
    (
        "gap_killed",
        "Gap in voice: the sending data plane is killed",
        1e9,
        |bed| bed.fail_holder(false),
    ),
    (
        "takeover_paused",
        "Control takeover: the leader is paused",
        5e9,
        |bed| bed.fail_leader(Signal::SIGSTOP),
    ),
    (
        "takeover_stopped",
        "Control takeover: the leader is stopped",
        5e9,
        |bed| bed.fail_leader(Signal::SIGTERM),
    ),
    (
        "takeover_with_etcd",
        "Control takeover: etcd's leader is killed too",
        5e9,
        Bed::fail_both_leaders,
    ),
    (
        "gap_unplugged",
        "Gap in voice: its host falls silent",
        1e9,
        |bed| bed.fail_holder(true),
    ),
];

pub(crate) fn takeover(quick: bool) -> Result<Vec<Row>> {
    let (trials, rounds) = if quick {
        (&TRIALS[..2], 1)
    } else {
        (&TRIALS[..], 5)
    };
    let mut rows = Vec::new();
    for &(name, what, limit, trial) in trials {
        let row =
            Row::new(name, what, Medium::Wire, Unit::Nanoseconds).require(Bound::AtMost(limit));
        rows.push((row, trial));
    }
    if let Some(reason) = lack() {
        return Ok(rows
            .into_iter()
            .map(|(row, _)| row.not_measured(reason))
            .collect());
    }
    let mut bed = Bed::start()?;
    let measure = |(row, trial): (Row, Trial)| {
        let [samples] = repeat(rounds, || {
            // Leases and health checks go by the second, and a failure can come at any point of it.
            std::thread::sleep(Duration::from_millis(fastrand::u64(..1000)));
            Ok([trial(&mut bed)?.as_nanos() as f64])
        })?;
        let worst = samples.iter().copied().fold(0.0, f64::max);
        Ok(row
            .measured(&samples)
            .note(format!("the worst of {rounds} was {:.0} ms", worst / 1e6)))
    };
    rows.into_iter().map(measure).collect()
}

fn lack() -> Option<&'static str> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let has = |program| std::env::split_paths(&path).any(|folder| folder.join(program).is_file());
    match () {
        () if !nix::unistd::geteuid().is_root() => Some("needs root"),
        () if !["etcd", "keepalived", "openssl"].into_iter().all(has) => {
            Some("needs etcd, keepalived and openssl, which `cargo xtask test` installs")
        }
        () => None,
    }
}

struct Bed {
    talk: Talk,
    cluster: Cluster,
}

impl Bed {
    fn start() -> Result<Self> {
        let (mbms, scratch) = mbms_and_scratch()?;
        let cluster = Cluster::start(&mbms, &scratch, Layout::XdpPair)?;
        let bearer = Requests::start(&cluster)?.wait_for(|_| true)?;
        let talk = Talk::start(&cluster, bearer.mb2u)?;
        Ok(Self { talk, cluster })
    }

    /// From the signal to the first bearer that the successor grants.
    fn fail_leader(&mut self, signal: Signal) -> Result<Duration> {
        self.take_over(|cluster, leader| cluster.controls[leader].process.signal(signal))
    }

    /// As when one host has both.
    fn fail_both_leaders(&mut self) -> Result<Duration> {
        let term_won = |index: &usize| {
            let log = self.cluster.etcd[*index].process.stderr();
            log.rsplit_once("became leader at term ")?
                .1
                .lines()
                .next()?
                .parse::<u64>()
                .ok()
        };
        let member = (0..self.cluster.etcd.len())
            .max_by_key(term_won)
            .context("no etcd")?;
        let time = self.take_over(|cluster, leader| {
            cluster.etcd[member].process.signal(Signal::SIGKILL)?;
            cluster.controls[leader].process.signal(Signal::SIGKILL)
        })?;
        self.cluster.etcd[member].restart()?;
        self.cluster.etcd[member]
            .process
            .wait_for_line("serving client requests")?;
        Ok(time)
    }

    fn take_over(
        &mut self,
        fail: impl FnOnce(&mut Cluster, usize) -> Result<()>,
    ) -> Result<Duration> {
        let (requests, leader) = (Requests::start(&self.cluster)?, self.cluster.leader()?);
        requests.wait_for(|grant| grant.control == leader)?;
        let failed = Instant::now();
        fail(&mut self.cluster, leader)?;
        let grant =
            requests.wait_for(|grant| grant.control != leader && grant.answered > failed)?;
        self.cluster.controls[leader].restart()?;
        Ok(grant.answered - failed)
    }

    /// The longest time between two packets at the gateway, which are sent 20 ms apart.
    fn fail_holder(&mut self, unplugged: bool) -> Result<Duration> {
        let (holder, failed) = (self.cluster.holder()?, Instant::now());
        let dataplane = &mut self.cluster.dataplanes[holder];
        if unplugged {
            dataplane.node.set_plugged(false)?;
        }
        dataplane.process.kill()?;
        self.talk.wait_for_voice(10, Instant::now())?;
        let gap = self.talk.longest_gap(failed)?;
        dataplane.node.set_plugged(true)?;
        dataplane.restart()?;
        Ok(gap)
    }
}
