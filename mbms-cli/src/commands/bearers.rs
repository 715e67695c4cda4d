//! `mbms bearers`

use mbms_api::Counters;
use mbms_control::config::BitRate;
use mbms_control::{BearerEntry, GatewayEntry, Inventory, M1Entry, Phase};

use super::terminal::{or_dash, print, table};
use crate::process::{self, StateDir};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    state: StateDir,
    /// Print every detail as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let inventory = process::block_on(async { Ok(Inventory::read(&args.state.path()).await?) })?;
    print(&inventory, args.json, words)
}

fn words(inventory: &Inventory) -> String {
    let bmsc = table(
        [
            "TMGI", "FLOW", "SERVER", "STATE", "AREAS", "RATE", "ROHC", "MB2-U", "TO", "SENT",
            "DROPPED",
        ],
        inventory.bearers.iter().map(bearer_row),
    );
    let gateway = table(
        [
            "TMGI", "FLOW", "BM-SC", "AREAS", "SGI-MB", "M1", "SENT", "DROPPED",
        ],
        inventory.gateway.iter().map(gateway_row),
    );
    match (inventory.bearers.is_empty(), inventory.gateway.is_empty()) {
        (true, true) => "no bearers".into(),
        (false, true) => bmsc,
        (true, false) => gateway,
        (false, false) => format!("At the BM-SC:\n{bmsc}\nAt the gateway:\n{gateway}"),
    }
}

fn bearer_row(bearer: &BearerEntry) -> [String; 11] {
    let state = match (&bearer.starts, bearer.state) {
        (Some(time), _) => format!("starts {time}"),
        (None, Phase::Active) => "active".into(),
        (None, _) => "starting".into(),
    };
    let destination = bearer
        .sgimb
        .map(|address| address.to_string())
        .or(bearer.m1.as_ref().map(m1));
    let rohc = bearer.rohc.as_ref().map(|rohc| {
        let version = if rohc.rules.iter().any(|rule| rule.profile.is_v2()) {
            2
        } else {
            1
        };
        format!("v{version} x{}", rohc.rules.len())
    });
    let [sent, dropped] = traffic(bearer.counters.as_ref());
    [
        bearer.tmgi.to_string(),
        bearer.flow_id.to_string(),
        bearer.server.clone(),
        state,
        areas(&bearer.service_areas),
        or_dash(bearer.max_bit_rate.map(|rate| BitRate(rate.into()))),
        or_dash(rohc),
        bearer.mb2u.to_string(),
        or_dash(destination),
        sent,
        dropped,
    ]
}

fn gateway_row(bearer: &GatewayEntry) -> [String; 8] {
    let [sent, dropped] = traffic(bearer.counters.as_ref());
    [
        bearer.tmgi.to_string(),
        bearer.flow_id.to_string(),
        bearer.bmsc.clone(),
        areas(&bearer.service_areas),
        bearer.sgimb.to_string(),
        m1(&bearer.m1),
        sent,
        dropped,
    ]
}

fn m1(entry: &M1Entry) -> String {
    format!(
        "{} from {} TEID {}",
        entry.destination, entry.source, entry.teid
    )
}

fn areas(codes: &[u16]) -> String {
    match codes {
        [] => "-".into(),
        [first, _, _, _, ..] => format!("{first} and {} more", codes.len() - 1),
        _ => codes
            .iter()
            .map(u16::to_string)
            .collect::<Vec<_>>()
            .join(","),
    }
}

fn traffic(counters: Option<&Counters>) -> [String; 2] {
    [
        counters.map(|all| all.sent),
        counters.map(|all| all.dropped.values().sum()),
    ]
    .map(or_dash)
}
