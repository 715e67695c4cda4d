//! The classifier on its own, run by the kernel on given frames: for tests and benchmarks.

use std::time::Duration;

use mbms_api::{Counters, Input};

use super::classifier::Classifier;
use super::nic::Nic;
use super::xsk::Xsk;
use crate::config::Want;
use crate::frame::Umem;
use crate::tally::Tally;

/// What XDP does with a frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// It is dropped.
    Drop,
    /// It goes on to the kernel.
    Pass,
    /// It goes to a worker.
    Redirect,
}

/// The classifier, attached to nothing, with two workers of which only worker 0 has a socket.
///
/// That socket is bound to the loopback interface, so make this in a private network namespace.
pub struct ClassifierProbe {
    classifier: Classifier,
    _socket: Xsk,
}

impl ClassifierProbe {
    /// Needs the rights that the AF_XDP back end needs.
    pub fn new(max_flows: usize) -> anyhow::Result<Self> {
        const RING: u32 = 64;
        let loopback = Nic::inspect("lo")?;
        let (mut classifier, _) = Classifier::load(std::slice::from_ref(&loopback), 2, max_flows)?;
        let (umem, socket) = (Umem::map(RING as usize, Want::Off)?.0, Xsk::new()?);
        socket.register(umem)?;
        socket.fill_ring(umem, RING)?;
        socket.completion_ring(umem, RING)?;
        socket.rx_ring(umem, RING)?;
        socket.bind(loopback.index, 0, libc::XDP_COPY, None)?;
        classifier.set_socket(0, 0, 0, &socket)?;
        Ok(Self {
            classifier,
            _socket: socket,
        })
    }

    /// Gives this input to worker 0 or 1.
    pub fn put(&mut self, input: &Input, worker: usize) -> anyhow::Result<()> {
        self.classifier.put(input, worker)
    }

    /// Forgets this input.
    pub fn remove(&mut self, input: &Input) {
        self.classifier.remove(input);
    }

    /// The verdict on `frame`, and the mean time of `repeat` runs.
    pub fn run(&mut self, frame: &[u8], repeat: u32) -> anyhow::Result<(Verdict, Duration)> {
        let result = self.classifier.test_run(frame, repeat)?;
        let verdict = match result.return_value {
            1 => Verdict::Drop,
            2 => Verdict::Pass,
            4 => Verdict::Redirect,
            other => anyhow::bail!("the classifier returned action {other}"),
        };
        Ok((verdict, result.duration))
    }

    /// What the classifier has dropped.
    pub fn counters(&self) -> Counters {
        let tally = Tally::default();
        self.classifier.add_drops_to(&tally);
        tally.report()
    }
}
