//! The data plane's metrics, read through its API like any other client's.

use mbms_api::{Client, Status};

use super::catalogue::*;
use super::{Config, Sample, Source};
use crate::rates::{Flows, read_flows};

/// The [`Source`] of a data plane.
pub struct Dataplane {
    client: Client,
    max_flows: usize,
}

impl Dataplane {
    /// For the data plane behind `client`.
    pub fn new(client: Client, config: &Config) -> Self {
        let max_flows = config.max_flows;
        Self { client, max_flows }
    }
}

impl Source for Dataplane {
    async fn readiness(&self) -> Result<(), String> {
        let answer = self.client.instance().await;
        answer.map(drop).map_err(|error| error.to_string())
    }

    async fn samples(&self) -> Vec<Sample> {
        let Ok(status) = self.client.status().await else {
            return Vec::new();
        };
        let mut samples = totals(&status);
        samples.extend(workers(&status));
        if let Ok(flows) = read_flows(&self.client, &status).await {
            samples.extend(of_flows(&flows, self.max_flows));
        }
        samples
    }
}

fn totals(status: &Status) -> Vec<Sample> {
    let counters = &status.counters;
    let plain = [
        (STANDING_BY, status.standing_by.into()),
        (RECEIVED, counters.received),
        (SENT, counters.sent),
        (WAITING, counters.waiting),
        (OCTETS_IN, counters.octets_in),
        (OCTETS_OUT, counters.octets_out),
        (CLOSING_SENT, counters.closing_sent),
        (CLOSING_LOST, counters.closing_lost),
        (CLOCK_STEPS, status.clock_steps),
        (FRAMES_LEAKED, status.frames_leaked),
        (FLOWS, status.flows as u64),
    ];
    let mut samples = Vec::from(plain.map(|(metric, value)| metric.of(&[], value as f64)));
    // A series that began with its first drop would hide that drop from `increase`.
    samples.extend(mbms_dataplane::drop_reasons().map(|reason| {
        let count = counters.dropped.get(reason).copied().unwrap_or(0);
        DROPPED.of(&[reason], count as f64)
    }));
    samples.push(BACKEND.of(&[&status.io.to_string()], 1.0));
    samples.extend(status.interfaces.iter().map(|interface| {
        let attach_mode = interface.attach_mode.to_string();
        let copy_mode = interface.copy_mode.to_string().replace('-', "_");
        INTERFACE.of(&[&interface.name, &attach_mode, &copy_mode], 1.0)
    }));
    samples
}

fn workers(status: &Status) -> impl Iterator<Item = Sample> {
    (status.workers.iter().enumerate()).flat_map(|(index, worker)| {
        let figures = [
            (WORKER_PACKETS, worker.received as f64),
            (WORKER_BATCHES, worker.batches as f64),
            (WORKER_BUSY, worker.busy_ns as f64 / 1e9),
            (WORKER_FLOWS, worker.flows as f64),
        ];
        figures.map(|(metric, value)| metric.of(&[&index.to_string()], value))
    })
}

/// The first flows by name get series, so that the choice is the same at each scrape.
fn of_flows(flows: &Flows, most: usize) -> Vec<Sample> {
    let blocked = flows.values().filter(|flow| flow.blocked.is_some());
    let mut samples = vec![
        FLOWS_BLOCKED.of(&[], blocked.count() as f64),
        FLOWS_UNLISTED.of(&[], flows.len().saturating_sub(most) as f64),
    ];
    for ((table, name), flow) in flows.iter().take(most) {
        let counters = &flow.counters;
        let figures = [
            (FLOW_SENT, counters.sent),
            (FLOW_DROPPED, counters.dropped.values().sum()),
            (FLOW_OCTETS_IN, counters.octets_in),
            (FLOW_OCTETS_OUT, counters.octets_out),
        ];
        let labels = [table.as_str(), name.as_str()];
        samples.extend(figures.map(|(metric, value)| metric.of(&labels, value as f64)));
    }
    samples
}
