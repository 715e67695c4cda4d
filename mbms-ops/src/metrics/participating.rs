//! The metrics of the participating function.

use mbms_participating::Monitor;

use super::catalogue::*;
use super::{Process, Sample, Source};

impl Source for Monitor {
    async fn readiness(&self) -> Result<(), String> {
        match self.status() {
            status if !status.data_plane_up => Err("no data plane answers".into()),
            status if !status.bmscs.values().any(|&is_up| is_up) => {
                Err("no BM-SC is connected".into())
            }
            _ => Ok(()),
        }
    }

    async fn samples(&self) -> Vec<Sample> {
        let (status, process) = (self.status(), Process::Participating.name());
        let inactive = status.bearers.saturating_sub(status.bearers_active);
        let mut samples = vec![
            PLANE_UP.of(
                &[process, mbms_api::SOCKET_NAME],
                status.data_plane_up.into(),
            ),
            BEARERS.of(&[process], status.bearers as f64),
            BEARERS_INACTIVE.of(&[], inactive as f64),
            GROUPS.of(&[], status.groups as f64),
            CONVERSATIONS.of(&[], status.conversations as f64),
            LISTENERS.of(&[], status.listeners as f64),
            ANNOUNCEMENTS_PENDING.of(&[], status.announcements_pending as f64),
            ANNOUNCEMENTS.of(&["sent"], status.announcements_sent as f64),
            ANNOUNCEMENTS.of(&["failed"], status.announcements_failed as f64),
        ];
        let peers = status.bmscs.iter();
        samples
            .extend(peers.map(|(host, &is_up)| PEER_CONNECTED.of(&[process, host], is_up.into())));
        let dropped = status.dropped.iter();
        samples.extend(dropped.map(|(reason, &count)| CONTROL_DROPPED.of(&[reason], count as f64)));
        samples
    }
}
