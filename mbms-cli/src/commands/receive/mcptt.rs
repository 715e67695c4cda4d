//! `mbms receive` as an MCPTT client: its arguments, and its SIP.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow};
use mbms_mcptt::Id;
use mbms_mcptt::announcement::Announcement;
use mbms_mcptt::report::{Listening, Report};
use mbms_mcptt::sip::{Address, Agent, Incoming, Settings, Side, Transport};
use mbms_mcptt::srtcp::MasterKey;
use mbms_receiver::{McpttClient, McpttReport};
use tokio::runtime::Runtime;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::commands::terminal::counts;

/// Reports that wait for the proxy. Further ones are dropped.
const BACKLOG: usize = 4096;
/// How long the last reports may take.
const PARTING: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[group(id = "mcptt")]
#[command(next_help_heading = "MCPTT client")]
pub(super) struct Args {
    /// Act as an MCPTT client, which takes announcements at this address, and passes on only its
    /// groups' voice
    #[arg(long, value_name = "ADDRESS:PORT", conflicts_with_all = ["capture", "max_cid"])]
    #[arg(requires_all = ["proxy", "user"])]
    pub(super) sip: Option<SocketAddr>,
    /// The SIP proxy. Reports go through it, and announcements are taken only from its host
    #[arg(long, value_name = "ADDRESS:PORT", requires = "sip")]
    proxy: Option<SocketAddr>,
    /// Reach the proxy by TCP
    #[arg(long, requires = "sip")]
    tcp: bool,
    /// The user's SIP URI
    #[arg(long, value_name = "URI", requires = "sip")]
    user: Option<Address>,
    /// Follow this group. May be repeated [default: all]
    #[arg(long = "group", value_name = "URI", requires = "sip")]
    groups: Vec<Id>,
    /// A key for subchannel control, in JSON as the API takes it. May be repeated
    #[arg(long = "mscck", value_name = "FILE", requires = "sip")]
    msccks: Vec<PathBuf>,
    /// A key for floor control, likewise. May be repeated
    #[arg(long = "musik", value_name = "FILE", requires = "sip")]
    musiks: Vec<PathBuf>,
}

pub(super) struct Session {
    pub(super) client: McpttClient,
    pub(super) address: SocketAddr,
    requests: mpsc::Receiver<Incoming>,
    reports: mpsc::Sender<(Address, Report)>,
    /// Who sent the last announcement, and whom it was for.
    parties: Option<(Address, Option<Id>)>,
    reporter: JoinHandle<()>,
    runtime: Runtime,
}

fn read_keys(paths: &[PathBuf]) -> anyhow::Result<Vec<MasterKey>> {
    let read = |path: &Path| {
        let text = mbms_config::decode(&std::fs::read(path)?).unwrap_or_default();
        // The parser's own words could repeat the key.
        let form = "it must be a JSON object with id, master_key and master_salt in hex";
        serde_json::from_str(&text).map_err(|_| anyhow!(form))
    };
    let cannot = |path: &Path| format!("cannot read the key {}", path.display());
    (paths.iter().map(|it| read(it).with_context(|| cannot(it)))).collect()
}

impl Session {
    pub(super) fn open(args: &Args) -> anyhow::Result<Option<Self>> {
        let (Some(listen), Some(proxy), Some(user)) = (args.sip, args.proxy, &args.user) else {
            return Ok(None);
        };
        let (msccks, musiks) = (read_keys(&args.msccks)?, read_keys(&args.musiks)?);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()?;
        let bound = runtime.block_on(Agent::bind(Settings {
            side: Side::Client,
            identity: user.clone(),
            listen,
            proxy,
            transport: if args.tcp {
                Transport::Tcp
            } else {
                Transport::Udp
            },
            peers: Vec::new(),
        }));
        let (agent, requests) = bound.with_context(|| format!("cannot listen on {listen}"))?;
        let (reports, queue) = mpsc::channel(BACKLOG);
        Ok(Some(Self {
            client: McpttClient::new(&args.groups, &msccks, &musiks),
            address: agent.local_address(),
            requests,
            reports,
            parties: None,
            reporter: runtime.spawn(send_reports(agent, queue)),
            runtime,
        }))
    }

    /// Takes the announcements that have come, and sends what is to be reported.
    pub(super) fn exchange(&mut self, now: Duration) {
        while let Ok(request) = self.requests.try_recv() {
            match Announcement::from_body(&request.body) {
                Ok(announcement) => {
                    let sender = request.sender.clone().and_then(|id| id.try_into().ok());
                    self.parties = sender.map(|sender| (sender, announcement.user.clone()));
                    self.client.announce(announcement, now);
                    request.respond(200, "");
                }
                Err(bad) => request.respond(bad.status(), &bad.to_string()),
            }
        }
        queue(&self.reports, &self.parties, self.client.statuses(now));
    }

    pub(super) fn close(self) -> McpttReport {
        let (statuses, report) = self.client.finish();
        queue(&self.reports, &self.parties, statuses);
        drop(self.reports);
        let parting = async { tokio::time::timeout(PARTING, self.reporter).await };
        let _late = self.runtime.block_on(parting);
        report
    }
}

/// The schema has room for one status in each report.
fn queue(
    reports: &mpsc::Sender<(Address, Report)>,
    parties: &Option<(Address, Option<Id>)>,
    statuses: Vec<Listening>,
) {
    let Some((server, user)) = parties else {
        return;
    };
    for status in statuses {
        let report = Report {
            user: user.clone(),
            listening: vec![status],
            suspension: Vec::new(),
        };
        if reports.try_send((server.clone(), report)).is_err() {
            tracing::warn!("too many reports wait for the proxy");
        }
    }
}

async fn send_reports(agent: Agent, mut queue: mpsc::Receiver<(Address, Report)>) {
    while let Some((server, report)) = queue.recv().await {
        match agent.send(&server, &report.to_body()).await {
            Ok(200..300) => {}
            Ok(status) => tracing::warn!(status, "a report was refused"),
            Err(error) => tracing::warn!(%error, "a report was lost"),
        }
    }
}

pub(super) fn describe(report: &McpttReport) -> String {
    let mut lines = vec![format!("Announcements: {}.", report.announcements)];
    for (id, group) in &report.groups {
        let heard = counts([
            ("conversations", group.conversations),
            ("Floor Taken", group.floor_taken),
            ("Floor Idle", group.floor_idle),
            ("voice packets", group.voice_packets),
        ]);
        let first = (group.first_voice_ms).map(|ms| format!(", the first after {ms} ms"));
        let (heard, first) = (heard.unwrap_or("nothing".into()), first.unwrap_or_default());
        lines.push(format!("{id}: {heard}{first}."));
    }
    lines.extend(counts(report.ignored.clone()).map(|it| format!("Not for the client: {it}.")));
    lines.join("\n")
}
