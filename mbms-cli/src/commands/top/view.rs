//! What `mbms top` shows.

use std::cmp::Reverse;

use console::{Key, style};
use mbms_ops::rates::{FlowRates, Rates, Traffic, WorkerRates};

use crate::commands::terminal::{counts, or_dash, table};

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Order {
    Rate,
    Drops,
    Name,
}

pub(super) struct View {
    order: Order,
    /// The bearer at the top of the page.
    first: usize,
    /// The bearers on the last page shown.
    page_len: usize,
}

impl View {
    pub(super) fn new(order: Order) -> Self {
        Self {
            order,
            first: 0,
            page_len: 1,
        }
    }

    pub(super) fn press(&mut self, key: &Key) {
        self.first = match key {
            Key::ArrowDown | Key::Char('j') => self.first.saturating_add(1),
            Key::ArrowUp | Key::Char('k') => self.first.saturating_sub(1),
            Key::PageDown | Key::Char(' ') => self.first.saturating_add(self.page_len),
            Key::PageUp => self.first.saturating_sub(self.page_len),
            Key::Home => 0,
            Key::End => usize::MAX,
            Key::Char('s') => {
                self.order = match self.order {
                    Order::Rate => Order::Drops,
                    Order::Drops => Order::Name,
                    Order::Name => Order::Rate,
                };
                0
            }
            _ => self.first,
        };
    }

    pub(super) fn sort(&self, rates: &mut Rates) {
        rates.flows.sort_by_cached_key(|flow| {
            let traffic = &flow.traffic;
            let weight = match self.order {
                Order::Rate => [traffic.packets_per_second.round() as u64, 0],
                Order::Drops => [
                    traffic.drops_per_second.ceil() as u64,
                    traffic.dropped.values().sum(),
                ],
                Order::Name => [0, 0],
            };
            (Reverse(weight), flow.table.clone(), flow.flow.clone())
        });
    }

    /// Everything, as plain text.
    pub(super) fn whole(rates: &Rates) -> String {
        [
            summary(rates),
            workers(&rates.workers),
            bearers(&rates.flows),
        ]
        .join("\n")
    }

    /// As much as fits in `rows` lines.
    pub(super) fn page(&mut self, rates: &Rates, rows: usize) -> Vec<String> {
        let mut lines: Vec<_> = summary(rates).lines().map(String::from).collect();
        // However many workers there are, the bearers get half of the screen.
        let most_workers = (rows / 2).saturating_sub(lines.len() + 2).max(1);
        let shown = &rates.workers[..rates.workers.len().min(most_workers)];
        lines.extend(titled(&workers(shown)));

        let count = rates.flows.len();
        self.page_len = rows.saturating_sub(lines.len() + 3).max(1);
        self.first = self.first.min(count.saturating_sub(self.page_len));
        let end = count.min(self.first + self.page_len);
        lines.extend(titled(&bearers(&rates.flows[self.first..end])));
        lines.resize(rows.saturating_sub(1), String::new());
        let order = match self.order {
            Order::Rate => "rate",
            Order::Drops => "drops",
            Order::Name => "name",
        };
        let first = end.min(self.first + 1);
        let footer = format!(
            "{first} to {end} of {count} by {order}    s: sort   up, down, PgUp, PgDn: scroll   q: quit"
        );
        lines.push(style(footer).dim().to_string());
        lines
    }
}

/// A blank line, and a table with its titles set off.
fn titled(table: &str) -> impl Iterator<Item = String> {
    let mut lines = table.lines().map(String::from);
    let titles = style(lines.next().unwrap_or_default())
        .reverse()
        .to_string();
    [String::new(), titles].into_iter().chain(lines)
}

fn summary(rates: &Rates) -> String {
    let total = &rates.total;
    format!(
        "back end {}, workers {}, bearers {}\n\
         sent     {} packets/s, {}bit/s, saved {}\n\
         dropped  {} packets/s; so far {}\n",
        rates.io,
        rates.workers.len(),
        rates.flows.len(),
        scaled(total.packets_per_second).trim_end(),
        scaled(total.bits_per_second),
        saving(total),
        scaled(total.drops_per_second).trim_end(),
        drops(total).unwrap_or_else(|| "none".into()),
    )
}

fn workers(workers: &[WorkerRates]) -> String {
    let row = |(index, worker): (usize, &WorkerRates)| {
        [
            index.to_string(),
            worker.cpu.to_string(),
            worker.flows.to_string(),
            scaled(worker.packets_per_second),
            or_dash(worker.batch.map(|batch| format!("{batch:.1}"))),
            or_dash((worker.nanoseconds_per_packet).map(|time| format!("{time:.0} ns"))),
            format!("{:.1}%", 100.0 * worker.busy_share),
        ]
    };
    let titles = [
        "WORKER",
        "CPU",
        "BEARERS",
        "PACKETS/S",
        "BATCH",
        "PER PACKET",
        "BUSY",
    ];
    table(titles, workers.iter().enumerate().map(row))
}

fn bearers(flows: &[FlowRates]) -> String {
    let row = |flow: &FlowRates| {
        let blocked = flow
            .blocked
            .as_ref()
            .map(|reason| format!("blocked: {reason}"));
        let notes: Vec<_> = drops(&flow.traffic).into_iter().chain(blocked).collect();
        [
            format!("{}/{}", flow.table, flow.flow),
            scaled(flow.traffic.packets_per_second),
            scaled(flow.traffic.bits_per_second),
            saving(&flow.traffic),
            notes.join("; "),
        ]
    };
    table(
        ["BEARER", "PACKETS/S", "BIT/S", "SAVED", "DROPPED"],
        flows.iter().map(row),
    )
}

fn saving(traffic: &Traffic) -> String {
    let both = traffic.saved_octets.zip(traffic.saved_share);
    or_dash(both.map(|(octets, share)| format!("{octets:.1} B, {:.0}%", 100.0 * share)))
}

/// The commonest reason comes first, since a narrow screen cuts off the rest.
fn drops(traffic: &Traffic) -> Option<String> {
    let mut reasons: Vec<_> = (traffic
        .dropped
        .iter()
        .map(|(name, &count)| (name.as_str(), count)))
    .collect();
    reasons.sort_by_key(|&(_, count)| Reverse(count));
    counts(reasons)
}

/// A number, a space, and the prefix of its unit if it needs one.
fn scaled(value: f64) -> String {
    let prefixes = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
    match prefixes.into_iter().find(|&(factor, _)| value >= factor) {
        Some((factor, prefix)) => format!("{:.1} {prefix}", value / factor),
        None => format!("{value:.0} "),
    }
}
