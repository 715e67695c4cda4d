//! Wire to wire: the real process beside forwarders that do no processing.

mod bare;
mod baseline;
mod forwarder;
mod mmsg;
mod outside;
mod search;
mod veth;

use std::time::Duration;

use anyhow::{Context, Result};
use hdrhistogram::Histogram;

use self::forwarder::{Starter, Subject};
pub(crate) use self::outside::Outside;
use self::search::Search;
use crate::host::Pinned;
use crate::net::sink::{Keep, Sink};
use crate::net::{self, GATEWAY_MAC, Lab};
use crate::report::{Bound, Medium, Row, Unit};
use crate::stats::{Summary, interleave};
use crate::traffic::Shape;

const SHAPE: Shape = Shape::THOUSAND_FLOWS;
const QUANTILES: [f64; 3] = [0.5, 0.99, 0.999];
const BARE: &str = "bare AF_XDP";
const MMSG: &str = "recvmmsg";

/// Each subject's rate in each round, in the order of [`Subject::ALL`].
type Rates = [Vec<f64>; Subject::ALL.len()];
/// The data plane's and the bare forwarder's, in each round.
type Latencies = [Vec<Histogram<u64>>; 2];

struct Effort {
    rounds: usize,
    trials: usize,
    trial_time: Duration,
}

fn rate_rows() -> [Row; 4] {
    let row = |name, what| Row::new(name, what, Medium::Wire, Unit::PacketsPerSecond);
    [
        row("wire", "AF_XDP, under 0.01% loss")
            .beside(BARE, "wire_vs_bare_xsk")
            .require(Bound::RatioAtLeast(0.9)),
        row("wire-mmsg", "AF_XDP, beside sockets")
            .beside(MMSG, "wire_vs_mmsg")
            .require(Bound::RatioAtLeast(1.6)),
        row("wire-io-uring", "io_uring, under 0.01% loss")
            .beside(MMSG, "io_uring_vs_mmsg")
            .require(Bound::RatioAtLeast(0.9)),
        row("wire-one-port", "AF_XDP, beside a single socket")
            .beside("recvmmsg, one port", "wire_vs_mmsg_one_port"),
    ]
}

fn latency_rows() -> [Row; 3] {
    let row = |name, what| Row::new(name, what, Medium::Wire, Unit::Nanoseconds);
    [
        row("latency-p50", "Latency at half load, p50").beside(BARE, "p50_vs_bare_xsk"),
        row("latency-p99", "Latency at half load, p99")
            .beside(BARE, "p99_vs_bare_xsk")
            .require(Bound::RatioAtMost(1.5)),
        row("latency-p99.9", "Latency at half load, p99.9").beside(BARE, "p999_vs_bare_xsk"),
    ]
}

fn compared(rates: &Rates, starter: &Starter<'_>) -> [Row; 4] {
    let ([first, second, third, fourth], [xdp, bare, mmsg, uring, one]) = (rate_rows(), rates);
    let modes = starter.modes.clone().unwrap_or_default();
    let place = match starter.site.namespace {
        Some(_) => "veth",
        None => &modes.name,
    };
    [
        (first.compared(xdp, bare)).note(format!("on {place}: {modes}")),
        second.compared(xdp, mmsg),
        third.compared(uring, mmsg),
        fourth.compared(xdp, one),
    ]
}

pub(crate) fn rows(quick: bool, outside: Option<&Outside>) -> Result<Vec<Row>> {
    let (rounds, trials, millis) = match (quick, outside) {
        (true, None) => (3, 4, 100),
        (false, None) => (9, 5, 400),
        (true, Some(_)) => (1, 3, 300),
        (false, Some(_)) => (5, 5, 2000),
    };
    let effort = Effort {
        rounds,
        trials,
        trial_time: Duration::from_millis(millis),
    };
    let unmeasured = |reason| move |row: Row| row.not_measured(reason);
    let (rates, latencies) = match (net::lack(), outside) {
        (Some(lack), _) => (
            rate_rows().map(unmeasured(lack)),
            latency_rows().map(unmeasured(lack)),
        ),
        (None, Some(outside)) => (
            on_interfaces(&effort, outside)?,
            latency_rows().map(unmeasured("only the generator can time it")),
        ),
        (None, None) => in_lab(&effort)?,
    };
    Ok(rates.into_iter().chain(latencies).collect())
}

fn on_interfaces(effort: &Effort, outside: &Outside) -> Result<[Row; 4]> {
    /// What one core could hardly forward.
    const FLOOD: f64 = 20e6;
    let site = &outside.site();
    let trials = outside::Trials::new(outside, site)?;
    let mut starter = Starter {
        site,
        gateway: outside.gateway_mac()?,
        modes: None,
    };
    let mut searches = Subject::ALL.map(|_| Search::default());
    let rates = interleave(effort.rounds, |index| {
        let subject = Subject::ALL[index];
        let forwarder = starter.start(subject)?;
        let offer = |rate| {
            let time = effort.trial_time / if rate == FLOOD { 10 } else { 1 };
            trials.offer((subject, &forwarder), rate, time)
        };
        let rate = searches[index].round(effort.trials, FLOOD, offer);
        (forwarder.finish().and(rate)).with_context(|| format!("{subject:?}"))
    })?;
    Ok(compared(&rates, &starter))
}

fn in_lab(effort: &Effort) -> Result<([Row; 4], [Row; 3])> {
    /// More than a veth takes.
    const FLOOD: f64 = 2e6;
    let lab = &Lab::new()?;
    let mut trials = veth::Trials::new(lab)?;
    let mut starter = Starter {
        site: &lab.site,
        gateway: GATEWAY_MAC,
        modes: None,
    };
    let mut searches = Subject::ALL.map(|_| Search::default());
    let rates: Rates = interleave(effort.rounds, |index| {
        let subject = Subject::ALL[index];
        let mut round = || {
            let forwarder = starter.start(subject)?;
            let _pinned = Pinned::to(net::cpus()[0]);
            trials.check(subject, &forwarder)?;
            let offer = |rate| {
                let time = effort.trial_time / if rate == FLOOD { 4 } else { 1 };
                trials.offer(subject, rate, time)
            };
            let rate = searches[index].round(effort.trials, FLOOD, offer)?;
            forwarder.finish().map(|()| rate)
        };
        round().with_context(|| format!("{subject:?}"))
    })?;

    let half_load = Summary::of(&rates[1]).median / 2.0;
    let latency = match latencies(&mut trials, &mut starter, lab, half_load, effort.rounds)? {
        Some(histograms) => quantile_rows(&histograms, half_load),
        None => latency_rows().map(|row| row.not_measured("every attempt lost packets")),
    };
    Ok((compared(&rates, &starter), latency))
}

fn quantile_rows([ours, bare]: &Latencies, rate: f64) -> [Row; 3] {
    let mut rows = latency_rows();
    for (row, quantile) in rows.iter_mut().zip(QUANTILES) {
        let at = |rounds: &[Histogram<u64>]| {
            let values = rounds.iter().map(|it| it.value_at_quantile(quantile));
            Vec::from_iter(values.map(|nanos| nanos as f64))
        };
        *row = row.clone().compared(&at(ours), &at(bare));
    }
    let load = rate / 1e6;
    rows[0].note = Some(format!(
        "both at {load:.2} Mpps, half the bare forwarder's rate"
    ));
    rows
}

/// Only the rounds in which both lost nothing count; `None` if there is no such round.
fn latencies(
    trials: &mut veth::Trials<'_>,
    starter: &mut Starter<'_>,
    lab: &Lab,
    rate: f64,
    rounds: usize,
) -> Result<Option<Latencies>> {
    const ATTEMPTS: usize = 5;
    let mut sink = Sink::open(&lab.gateway, Keep::VoiceOnly, veth::LATENCY_PACKETS)?;
    let mut histograms = [Vec::new(), Vec::new()];
    interleave::<2>(rounds, |index| {
        let subject = Subject::ALL[index];
        let forwarder = starter.start(subject)?;
        let _pinned = Pinned::to(net::cpus()[0]);
        trials.offer(subject, rate, Duration::from_millis(100))?;
        let mut attempts = (0..ATTEMPTS).map(|_| trials.latencies(subject, rate, &mut sink));
        histograms[index].push(attempts.find_map(Result::transpose).transpose()?);
        forwarder.finish().map(|()| 0.0)
    })?;
    let [ours, bare] = histograms;
    let whole = ours.into_iter().zip(bare).filter_map(|(a, b)| a.zip(b));
    let (ours, bare): (Vec<_>, Vec<_>) = whole.unzip();
    Ok((!ours.is_empty()).then_some([ours, bare]))
}
