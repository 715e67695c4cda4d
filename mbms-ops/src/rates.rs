//! What a data plane did between two readings of its counters.

use std::collections::BTreeMap;
use std::time::Instant;

use mbms_api::{Backend, Client, ClientError, Counters, FlowStatus, Name, Status, WorkerStatus};
use serde::Serialize;

/// By table and name.
pub(crate) type Flows = BTreeMap<(Name, Name), FlowStatus>;

pub(crate) async fn read_flows(client: &Client, status: &Status) -> Result<Flows, ClientError> {
    let mut all = Flows::new();
    for table in status.tables.keys() {
        let flows = client.flows(table).await?.into_iter();
        all.extend(flows.map(|(name, flow)| ((table.clone(), name), flow)));
    }
    Ok(all)
}

/// All counters at one moment.
#[derive(Debug)]
pub struct Reading {
    at: Instant,
    status: Status,
    flows: Flows,
}

/// A data plane's work over an interval.
#[derive(Debug, Serialize)]
pub struct Rates {
    /// The interval's length.
    pub seconds: f64,
    /// The back end.
    pub io: Backend,
    /// All flows together, with the drops that belong to none.
    pub total: Traffic,
    /// Each worker.
    pub workers: Vec<WorkerRates>,
    /// Each flow.
    pub flows: Vec<FlowRates>,
}

/// A worker's work. A mean over no packets is absent.
#[derive(Debug, Serialize)]
pub struct WorkerRates {
    /// Its CPU.
    pub cpu: usize,
    /// The flows that it owns.
    pub flows: usize,
    /// Packets taken in.
    pub packets_per_second: f64,
    /// The mean packets in a batch.
    pub batch: Option<f64>,
    /// The mean time spent on a packet.
    pub nanoseconds_per_packet: Option<f64>,
    /// The share of the interval spent on packets.
    pub busy_share: f64,
}

/// A flow's traffic.
#[derive(Debug, Serialize)]
pub struct FlowRates {
    /// Its table.
    pub table: Name,
    /// Its name.
    pub flow: Name,
    /// Its worker.
    pub worker: usize,
    /// Why it cannot send, if that is so.
    pub blocked: Option<String>,
    /// What became of its datagrams.
    #[serde(flatten)]
    pub traffic: Traffic,
}

/// What became of datagrams.
#[derive(Debug, Serialize)]
pub struct Traffic {
    /// Those passed on.
    pub packets_per_second: f64,
    /// Their payload, after compression.
    pub bits_per_second: f64,
    /// The mean octets that compression took off each.
    pub saved_octets: Option<f64>,
    /// The same as a share of the payload that arrived.
    pub saved_share: Option<f64>,
    /// Those dropped.
    pub drops_per_second: f64,
    /// All drops so far, by reason.
    pub dropped: BTreeMap<String, u64>,
}

impl Reading {
    /// Reads them now.
    pub async fn take(client: &Client) -> Result<Self, ClientError> {
        let (status, at) = (client.status().await?, Instant::now());
        let flows = read_flows(client, &status).await?;
        Ok(Self { at, status, flows })
    }

    /// The rates since `earlier`; none if the data plane has restarted meanwhile.
    pub fn since(&self, earlier: &Self) -> Option<Rates> {
        if self.status.instance != earlier.status.instance {
            return None;
        }
        let seconds = (self.at - earlier.at).as_secs_f64();
        let fresh = Counters::default();
        let flow = |(key, status): (&(Name, Name), &FlowStatus)| {
            let before = earlier.flows.get(key).map(|flow| &flow.counters);
            // A flow that was removed and put again counts from zero.
            let before = before.filter(|before| before.received <= status.counters.received);
            FlowRates {
                table: key.0.clone(),
                flow: key.1.clone(),
                worker: status.worker,
                blocked: status.blocked.clone(),
                traffic: Traffic::between(before.unwrap_or(&fresh), &status.counters, seconds),
            }
        };
        let workers = earlier.status.workers.iter().zip(&self.status.workers);
        Some(Rates {
            seconds,
            io: self.status.io,
            total: Traffic::between(&earlier.status.counters, &self.status.counters, seconds),
            workers: (workers.map(|(before, now)| WorkerRates::between(before, now, seconds)))
                .collect(),
            flows: self.flows.iter().map(flow).collect(),
        })
    }
}

fn mean(sum: f64, count: f64) -> Option<f64> {
    (count > 0.0).then(|| sum / count)
}

impl WorkerRates {
    fn between(before: &WorkerStatus, now: &WorkerStatus, seconds: f64) -> Self {
        let rise = |of: fn(&WorkerStatus) -> u64| of(now).saturating_sub(of(before)) as f64;
        let packets = rise(|it| it.received);
        Self {
            cpu: now.cpu,
            flows: now.flows,
            packets_per_second: packets / seconds,
            batch: mean(packets, rise(|it| it.batches)),
            nanoseconds_per_packet: mean(rise(|it| it.busy_ns), packets),
            busy_share: rise(|it| it.busy_ns) / 1e9 / seconds,
        }
    }
}

impl Traffic {
    fn between(before: &Counters, now: &Counters, seconds: f64) -> Self {
        let rise = |of: fn(&Counters) -> u64| of(now).saturating_sub(of(before)) as f64;
        let (octets_in, octets_out) = (rise(|it| it.octets_in), rise(|it| it.octets_out));
        let packets = rise(|it| it.sent);
        Self {
            packets_per_second: packets / seconds,
            bits_per_second: 8.0 * octets_out / seconds,
            saved_octets: mean(octets_in - octets_out, packets),
            saved_share: mean(octets_in - octets_out, octets_in),
            drops_per_second: rise(|it| it.dropped.values().sum()) / seconds,
            dropped: now.dropped.clone(),
        }
    }
}

#[test]
fn traffic_is_the_difference_over_the_time() {
    let counters = |sent, policed| {
        let mut counters = Counters::default();
        (counters.sent, counters.octets_in, counters.octets_out) = (sent, 100 * sent, 60 * sent);
        counters.dropped.insert("policed".into(), policed);
        counters
    };
    let traffic = Traffic::between(&counters(50, 1), &counters(150, 7), 2.0);
    assert_eq!(traffic.packets_per_second, 50.0);
    assert_eq!(traffic.bits_per_second, 24_000.0);
    assert_eq!(traffic.saved_octets, Some(40.0));
    assert_eq!(traffic.saved_share, Some(0.4));
    assert_eq!(traffic.drops_per_second, 3.0);
    let idle = Traffic::between(&counters(5, 0), &counters(5, 0), 1.0);
    assert_eq!(idle.saved_octets, None);
}
