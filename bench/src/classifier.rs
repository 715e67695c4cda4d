//! The XDP classifier alone, under the kernel's BPF test run.

use anyhow::{Result, ensure};
use mbms_dataplane::testing::{ClassifierProbe, Verdict};
use mbms_lab::Namespace;

use crate::net::bpf::Program;
use crate::net::generator::Script;
use crate::report::{Medium, Row, Unit};
use crate::stats::interleave;
use crate::traffic::{Addresses, Shape, Stages};
use crate::{host, net};

const SHAPE: Shape = Shape::new(10_000, 1);
/// Few, since each test run first waits for an RCU grace period.
const FRAMES_PER_ROUND: usize = 3;
const REPEAT: u32 = 50_000;

pub(crate) fn rows(rounds: usize) -> Result<Vec<Row>> {
    let what = "XDP classifier, 10,000 flows";
    let row = Row::new("classifier", what, Medium::Kernel, Unit::Nanoseconds)
        .beside("only drops", "classifier_vs_drop")
        .note("the kernel repeats each frame, so its flow's entry is in the cache");
    net::if_possible([row], |[row]| {
        let [ours, base] = Namespace::new()?.run(|| measure(rounds))?;
        Ok([row.compared(&ours, &base)])
    })
}

fn measure(rounds: usize) -> Result<[Vec<f64>; 2]> {
    host::pin(net::cpus()[1]);
    let (mut classifier, dropper) = (ClassifierProbe::new(16_384)?, Program::that_drops()?);
    for bearer in 0..SHAPE.bearers {
        classifier.put(&Addresses::LAB.flow(bearer, 1, Stages::ALL).input, 0)?;
    }
    let script = Script::of(SHAPE, 8, SHAPE.bearers, &Addresses::LAB, [2; 6]);
    let mut random = fastrand::Rng::with_seed(3);
    interleave(rounds, |subject| {
        let mut nanos = 0;
        for _ in 0..FRAMES_PER_ROUND {
            let frame = script.frame(random.usize(..script.len()));
            let time = if subject == 0 {
                let (verdict, time) = classifier.run(frame, REPEAT)?;
                ensure!(verdict == Verdict::Redirect, "the verdict is {verdict:?}");
                time
            } else {
                dropper.test_run(frame, REPEAT)?
            };
            nanos += time.as_nanos();
        }
        Ok(nanos as f64 / FRAMES_PER_ROUND as f64)
    })
}
