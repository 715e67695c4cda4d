//! The metrics of a BM-SC's or a gateway's control process.

use mbms_control::Snapshot;
use tokio::sync::watch;

use super::catalogue::*;
use super::{Process, Sample, Source};

/// The [`Source`] of a control process.
pub struct Control {
    /// Which of the two it is.
    pub process: Process,
    /// Its view of itself.
    pub snapshot: watch::Receiver<Snapshot>,
}

impl Source for Control {
    async fn readiness(&self) -> Result<(), String> {
        let snapshot = self.snapshot.borrow();
        let obstacles = [
            (!snapshot.store_ok, "it cannot store its state"),
            (!snapshot.leader, "it stands by"),
            (
                !snapshot.planes.iter().any(|(_, is_up)| *is_up),
                "no data plane answers",
            ),
        ];
        let first = obstacles.into_iter().find(|(holds, _)| *holds);
        first.map_or(Ok(()), |(_, reason)| Err(reason.into()))
    }

    async fn samples(&self) -> Vec<Sample> {
        let (snapshot, process) = (self.snapshot.borrow().clone(), self.process.name());
        let mut samples = vec![
            LEADER.of(&[process], snapshot.leader.into()),
            STORE_UP.of(&[process], snapshot.store_ok.into()),
            BEARERS.of(&[process], snapshot.bearers as f64),
            REQUESTS.of(
                &[process, "granted"],
                snapshot.bearer_requests_granted as f64,
            ),
            REQUESTS.of(
                &[process, "refused"],
                snapshot.bearer_requests_refused as f64,
            ),
        ];
        if self.process == Process::Control {
            samples.push(TMGIS.of(&[], snapshot.tmgis as f64));
        }
        for (metric, states) in [
            (PLANE_UP, &snapshot.planes),
            (PEER_CONNECTED, &snapshot.peers),
        ] {
            samples.extend(
                (states.iter()).map(|(name, is_up)| metric.of(&[process, name], (*is_up).into())),
            );
        }
        let answers = snapshot.answers.iter();
        samples.extend(
            answers.map(|(code, &count)| ANSWERS.of(&[process, &code.to_string()], count as f64)),
        );
        samples
    }
}
