//! Compares what the two clients of each run heard with what was sent.

use std::collections::{BTreeMap, HashSet};
use std::fmt;

use anyhow::{Context, Result, ensure};
use mbms_api::Status;
use serde::Serialize;
use serde_json::Value;

use crate::demo::server::Sent;
use crate::demo::summary::{Restored, Summary};

/// What a client wrote, and its report.
type Client = (Vec<Restored>, String);

pub(super) struct Heard {
    pub(super) mode: &'static str,
    pub(super) sent: Vec<Sent>,
    pub(super) floors_taken: u64,
    pub(super) first: Client,
    pub(super) late: Client,
}

/// One of the two runs of the participating function's demo.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Run {
    /// Who compressed: `local` or `bmsc`.
    pub rohc: &'static str,
    /// Voice packets sent.
    pub sent: usize,
    /// Those that came out identical at the client that listened throughout.
    pub restored: usize,
    /// Their mean header on the air.
    pub header_octets_out: f64,
    /// Floor Taken messages sent, each for a new talker.
    pub floors_taken: u64,
    /// Those that the same client got.
    pub floors_heard: u64,
    /// From the late client's announcement to its first voice packet.
    pub late_client_delay_ms: Option<u64>,
    /// The packets that the late client restored.
    pub late_client_restored: usize,
    /// The packets that it passed on though they were not sent so.
    pub late_client_differing: usize,
}

/// One field of each group in a client's report.
fn of_groups(report: &str, field: &str) -> Result<Vec<u64>> {
    let report: Value = serde_json::from_str(report)?;
    let groups = report["mcptt"]["groups"].as_object();
    let groups = groups.context("a client did not report its groups")?;
    Ok(groups.values().flat_map(|it| it[field].as_u64()).collect())
}

pub(super) fn summarize(
    status: &Status,
    heard: Vec<Heard>,
    dropped: BTreeMap<String, u64>,
) -> Result<(Summary, Vec<Sent>)> {
    let (mut runs, mut sent, mut restored, mut reports) = (vec![], vec![], vec![], vec![]);
    for run in heard {
        let ((packets, report), (late_packets, late_report)) = (run.first, run.late);
        let own = Summary::new(status, &run.sent, &packets, &[&report], BTreeMap::new())?;
        let mut unheard: HashSet<_> = run.sent.iter().map(|it| &it.packet.bytes).collect();
        let right = late_packets.iter().filter(|it| unheard.remove(&it.bytes));
        let late_client_restored = right.count();
        runs.push(Run {
            rohc: run.mode,
            sent: own.sent,
            restored: own.restored,
            header_octets_out: own.header_octets_out,
            floors_taken: run.floors_taken,
            floors_heard: of_groups(&report, "floor_taken")?.iter().sum(),
            late_client_delay_ms: of_groups(&late_report, "first_voice_ms")?.into_iter().min(),
            late_client_restored,
            late_client_differing: late_packets.len() - late_client_restored,
        });
        sent.extend(run.sent);
        restored.extend(packets);
        reports.push(report);
    }
    let reports: Vec<_> = reports.iter().map(String::as_str).collect();
    let mut summary = Summary::new(status, &sent, &restored, &reports, dropped)?;
    summary.runs = runs;
    Ok((summary, sent))
}

impl Run {
    pub(in crate::demo) fn verdict(&self) -> Result<()> {
        let (taken, heard) = (self.floors_taken, self.floors_heard);
        ensure!(
            taken == heard,
            "of {taken} Floor Taken, the client got {heard}"
        );
        ensure!(
            self.late_client_restored != 0,
            "the late client heard nothing"
        );
        let differing = self.late_client_differing;
        ensure!(
            differing == 0,
            "the late client had {differing} packets that differ"
        );
        Ok(())
    }
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (restored, sent, header) = (self.restored, self.sent, self.header_octets_out);
        let late = match self.late_client_delay_ms {
            Some(ms) => format!("voice after {ms} ms"),
            None => "no voice".into(),
        };
        write!(
            f,
            "ROHC {:5} {restored} of {sent} packets, headers {header:.1} octets, {} talkers; \
             the late client had {late}",
            self.rohc, self.floors_heard
        )
    }
}
