//! A long run with flows coming and going, and with malformed input.

use std::collections::VecDeque;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use mbms_api::Backend;
use mbms_lab::wait_until;

use crate::net::generator::Generator;
use crate::net::plane::{self, Plane};
use crate::net::sink::{Keep, Sink};
use crate::net::{self, Lab};
use crate::report::{Bound, Medium, Row, Unit};
use crate::traffic::{Framer, OUTER_HEADER_LEN, Shape, TICK, Traffic, port};

/// The first half of the bearers stays and gets good voice. The second comes and goes, and gets
/// damaged packets too.
const SHAPE: Shape = Shape::new(200, 4);
const STEADY: usize = SHAPE.bearers / 2;
const CHANGES_PER_TICK: usize = 2;
/// Memory is compared from this share of the run on, when the allocator has settled.
const WARM_UP: f64 = 0.25;

pub(crate) fn rows(duration: Duration) -> Result<Vec<Row>> {
    let row = |name, backend| {
        let what = format!(
            "Memory growth in a {} s soak, {backend}",
            duration.as_secs()
        );
        Row::new(name, &what, Medium::Wire, Unit::Mebibytes).require(Bound::AtMost(1.0))
    };
    let rows = [row("soak", "AF_XDP"), row("soak-io-uring", "io_uring")];
    net::if_possible(rows, |[xdp, uring]| {
        std::thread::scope(|scope| {
            let other = scope.spawn(|| soak(uring, Backend::IoUring, duration));
            let xdp = soak(xdp, Backend::AfXdp, duration)?;
            Ok([xdp, other.join().expect("the soak does not panic")?])
        })
    })
}

fn soak(row: Row, backend: Backend, duration: Duration) -> Result<Row> {
    let mut run = Run::start(backend)?;
    run.play(duration.mul_f64(WARM_UP))?;
    let (memory, files) = (run.plane.memory("VmRSS")?, run.plane.open_files()?);
    run.play(duration.mul_f64(1.0 - WARM_UP))?;
    let growth = run.plane.memory("VmRSS")? - memory;
    // An API connection may still be closing.
    let has_leaked = run.plane.open_files()? > files + 2;
    ensure!(!has_leaked, "{backend} has more files open than before");

    let counters = run.plane.settled(run.steady_packets)?;
    let dropped: u64 = counters.dropped.values().sum();
    let is_balanced = counters.received == counters.sent + dropped;
    ensure!(is_balanced, "{backend} lost count: {counters:?}");
    Ok(row.measured(&[growth]).note(format!(
        "no frame leaked, and all {} packets of the steady bearers passed; {} flows came and went; \
         {dropped} bad packets were dropped, for {} reasons",
        run.steady_packets,
        run.traffic.ticks * CHANGES_PER_TICK,
        counters.dropped.len()
    )))
}

struct Run {
    plane: Plane,
    generator: Generator,
    /// Its kernel fragments what is too long.
    socket: UdpSocket,
    sink: Sink,
    traffic: Traffic,
    framer: Framer,
    random: Rng,
    /// The changing bearers. The first half of them is in the table.
    rota: VecDeque<usize>,
    steady_packets: u64,
    lab: Lab,
}

impl Run {
    fn start(backend: Backend) -> Result<Self> {
        let lab = Lab::new()?;
        let plane = Plane::start(&lab.site, backend)?;
        let present = Shape::new(STEADY + STEADY / 2, SHAPE.streams_per_bearer);
        plane.carry(&lab.site, present)?;
        let server = lab.site.addresses.server;
        lab.server.add_address(&format!("{server}/24"))?;
        Ok(Self {
            plane,
            generator: Generator::open(&lab.server)?,
            socket: (lab.server.namespace()).run(|| UdpSocket::bind((server, 0)))?,
            sink: Sink::open(&lab.gateway, Keep::VoiceOnly, 4 * SHAPE.stream_count())?,
            traffic: Traffic::new(SHAPE),
            framer: Framer::new(&lab.site.addresses, SHAPE.bearers, lab.input_mac),
            random: Rng::with_seed(4),
            rota: (STEADY..SHAPE.bearers).collect(),
            steady_packets: 0,
            lab,
        })
    }

    /// In real time, unless the machine is too slow for that.
    fn play(&mut self, duration: Duration) -> Result<()> {
        let (start, mut due) = (Instant::now(), Duration::ZERO);
        while start.elapsed() < duration {
            let steady = self.send_tick()?;
            self.change_flows()?;
            let mut heard = 0;
            wait_until("the steady bearers' voice", || {
                let is_steady = |frame: &[u8]| frame[36..38] < port(STEADY).to_be_bytes()[..];
                (self.sink).read(|frame, _| heard += u64::from(is_steady(frame)));
                (heard >= steady).then_some(())
            })?;
            ensure!(heard == steady, "{heard} packets came of {steady}");
            self.steady_packets += steady;
            due += TICK;
            std::thread::sleep(due.saturating_sub(start.elapsed()));
        }
        Ok(())
    }

    /// Returns how many packets were for the steady bearers.
    fn send_tick(&mut self) -> Result<u64> {
        let (mut frames, mut steady) = (Vec::new(), 0);
        for (bearer, packet) in self.traffic.next_tick() {
            steady += u64::from(bearer < STEADY);
            if bearer < STEADY || self.random.bool() {
                frames.push(self.framer.frame(bearer, packet).to_vec());
            } else {
                frames.push(self.damaged(bearer, packet.to_vec()));
            }
        }
        self.generator.send(frames.iter().map(Vec::as_slice));
        // Too long for a flow, so that no fragment comes out to be taken for voice.
        let to = (self.lab.site.addresses.mb2u, port(self.rota[0]));
        let oversized = vec![0x45; self.random.usize(1537..5000)];
        self.socket.send_to(&oversized, to)?;
        Ok(steady)
    }

    fn damaged(&mut self, bearer: usize, mut packet: Vec<u8>) -> Vec<u8> {
        const ETHERNET_LEN: usize = mbms_wire::ethernet::HEADER_LEN;
        let (kind, noise) = (self.random.u8(..4), self.random.u8(1..));
        let place = self.random.usize(..packet.len());
        match kind {
            0 => packet[place % 40] ^= noise,
            1 => packet.truncate(place),
            _ => {}
        }
        let mut frame = self.framer.frame(bearer, &packet).to_vec();
        match (
            kind,
            ETHERNET_LEN + place % (OUTER_HEADER_LEN - ETHERNET_LEN + 8),
        ) {
            // Another port could be a steady bearer's.
            (2, place) if !(36..38).contains(&place) => frame[place] ^= noise,
            (3, place) => frame.truncate(place + OUTER_HEADER_LEN / 2),
            _ => {}
        }
        frame
    }

    /// Deletes the oldest of the changing flows, and puts as many others.
    fn change_flows(&mut self) -> Result<()> {
        let gone = self.rota.range(..CHANGES_PER_TICK).copied();
        let new = self.rota.range(STEADY / 2..).take(CHANGES_PER_TICK);
        let flow = |&bearer| plane::flow(&self.lab.site, bearer, SHAPE.streams_per_bearer);
        (self.plane).change(gone.map(plane::name).collect(), new.map(flow).collect())?;
        self.rota.rotate_left(CHANGES_PER_TICK);
        Ok(())
    }
}
