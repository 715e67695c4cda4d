//! The part of `mbms status` that is about several hosts.

use mbms_control::admin::{ClusterStatus, HostStatus, PlaneStatus};

use super::terminal::table;

pub(super) fn in_words(role: &str, cluster: &ClusterStatus) -> String {
    let mut words = match (cluster.leader, cluster.term) {
        (true, Some(term)) => format!("{role} leads in term {term}"),
        (true, None) => format!("{role} leads"),
        (false, _) => format!("{role} stands by"),
    };
    words.extend(cluster.problem.iter().map(|problem| format!(": {problem}")));
    let planes = || {
        let hosts = cluster.hosts.iter();
        hosts.flat_map(|host| host.dataplanes.iter().map(move |plane| (host, plane)))
    };
    let titles = [
        "HOST",
        "ADDRESS",
        "BEARERS",
        "DATA PLANE",
        "STATE",
        "BACK END",
        "FLOWS",
        "SENT",
        "DROPPED",
    ];
    let errors: String = (planes()
        .filter_map(|(_, plane)| Some((&plane.api, plane.error.as_ref()?))))
    .map(|(api, error)| format!("{api}: {error}\n"))
    .collect();
    format!("{words}\n{}{errors}", table(titles, planes().map(row)))
}

fn row((host, plane): (&HostStatus, &PlaneStatus)) -> [String; 9] {
    let status = plane.status.as_ref();
    let state = match status {
        None => "down",
        Some(status) if !status.instance.programmed => "empty",
        Some(status) if status.standing_by => "standing by",
        Some(_) => "sending",
    };
    let draining = if host.draining == Some(true) {
        ", draining"
    } else {
        ""
    };
    [
        Some(host.name.clone()),
        host.address.map(|address| address.to_string()),
        host.bearers.map(|count| count.to_string()),
        Some(plane.api.clone()),
        Some(format!("{state}{draining}")),
        status.map(|status| status.io.to_string()),
        status.map(|status| format!("{}/{}", status.flows, status.instance.max_flows)),
        status.map(|status| status.counters.sent.to_string()),
        status.map(|status| status.counters.dropped.values().sum::<u64>().to_string()),
    ]
    .map(|cell| cell.unwrap_or_else(|| "-".into()))
}
