//! The CPU time that a few idle bearers cost.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mbms_api::Backend;

use crate::net::plane::Plane;
use crate::net::{self, Lab};
use crate::report::{Bound, Medium, Row, Unit};
use crate::traffic::Shape;

const SHAPE: Shape = Shape::new(8, 1);
/// Each periodic task of the data plane runs at least once in it.
const ROUND: Duration = Duration::from_secs(1);

pub(crate) fn rows(quick: bool) -> Result<Vec<Row>> {
    let row =
        |name, what| Row::new(name, what, Medium::Wire, Unit::Percent).require(Bound::AtMost(2.0));
    let rows = [
        row("idle", "CPU of 8 idle bearers, AF_XDP"),
        row("idle-io-uring", "CPU of 8 idle bearers, io_uring"),
    ];
    net::if_possible(rows, |[xdp_row, uring_row]| {
        let labs = [Lab::new()?, Lab::new()?];
        let start = |lab: &Lab, backend| {
            let plane = Plane::start(&lab.site, backend)?;
            plane.carry(&lab.site, SHAPE).map(|()| plane)
        };
        let planes = [
            start(&labs[0], Backend::AfXdp)?,
            start(&labs[1], Backend::IoUring)?,
        ];
        let mut shares = [Vec::new(), Vec::new()];
        for _ in 0..if quick { 1 } else { 5 } {
            let (start, before) = (Instant::now(), planes.each_ref().map(Plane::cpu_time));
            std::thread::sleep(ROUND);
            for ((plane, before), shares) in planes.iter().zip(before).zip(&mut shares) {
                shares
                    .push(100.0 * (plane.cpu_time()? - before?).div_duration_f64(start.elapsed()));
            }
        }
        for plane in &planes {
            let counters = plane.status()?.counters;
            let has_closed = counters.closing_sent >= 10 * SHAPE.bearers as u64;
            ensure!(has_closed, "the bearers were not served: {counters:?}");
        }
        Ok([xdp_row.measured(&shares[0]), uring_row.measured(&shares[1])])
    })
}
