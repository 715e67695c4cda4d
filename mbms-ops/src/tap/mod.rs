//! Turns the records of a data plane's tap into explanations and captures.

mod capture;
mod words;

use anyhow::bail;
use mbms_api::{Client, Flow, FlowName};

pub use capture::Capture;
pub use words::explain;

use crate::rates::read_flows;

/// The flow that `text` stands for: `TABLE/NAME`, a name, a TMGI, or the port of its input.
/// Without `text`, the only flow.
pub async fn find_flow(client: &Client, text: Option<&str>) -> anyhow::Result<(FlowName, Flow)> {
    let flows = read_flows(client, &client.status().await?).await?;
    let all =
        (flows.into_iter()).map(|((table, name), status)| (FlowName { table, name }, status.flow));
    let all: Vec<_> = all.collect();
    let matching = |is_meant: &dyn Fn(&FlowName, &Flow) -> bool| {
        Vec::from_iter(all.iter().filter(|(name, flow)| is_meant(name, flow)))
    };
    let Some(text) = text else {
        return only(&Vec::from_iter(&all), "name a bearer");
    };
    let mut found = matching(&|flow, _| text == flow.name.as_str() || text == words::flow(flow));
    if found.is_empty() {
        let tmgi = text.to_ascii_lowercase() + "-";
        found = matching(&|name, flow| {
            name.name.as_str().starts_with(&tmgi) || text.parse() == Ok(flow.input.address.port())
        });
    }
    if found.is_empty() {
        bail!("no bearer has the name, TMGI or port {text:?}; `mbms top --once` lists them");
    }
    only(&found, &format!("{text:?} is ambiguous"))
}

fn only(flows: &[&(FlowName, Flow)], problem: &str) -> anyhow::Result<(FlowName, Flow)> {
    const LISTED: usize = 5;
    match flows {
        [] => bail!("the data plane has no bearers"),
        [only] => Ok((*only).clone()),
        _ => {
            let names: Vec<_> =
                (flows.iter().take(LISTED).map(|(name, _)| words::flow(name))).collect();
            let more = if flows.len() > LISTED { ", ..." } else { "" };
            bail!(
                "{problem}: there are {}: {}{more}",
                flows.len(),
                names.join(", ")
            )
        }
    }
}
