//! The demo's application server: it sets up bearers over MB2-C, and plays voice into them.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use mbms_diameter::mb2c::{
    ActiveBearer, BearerRequest, Client, ClientOptions, RohcRequest, RohcResult,
};
use mbms_diameter::{FilterRule, Qos, ServiceArea};
use tokio::runtime::Runtime;

use super::config::{REALM, SERVER};
use super::network::Network;
use crate::{PATIENCE, Voice, VoicePacket};

/// Talk groups, each on a bearer of its own.
pub(super) const GROUPS: usize = 8;
const MISSION_CRITICAL_VOICE_QCI: u32 = 65;
/// Far above what voice needs, so that the burst after a stall of this process is not policed.
const BIT_RATE: u32 = 2_000_000;
const RTP_PROFILE: u32 = 0x0001;
/// Spreads the groups' packets over a speech frame.
const STAGGER: Duration = Duration::from_micros(20_000 / GROUPS as u64);
const LONGEST_SLEEP: Duration = Duration::from_millis(50);

/// A voice packet that was sent, as it is to come out.
pub(super) struct Sent {
    /// Counted from 1970.
    pub(super) time: Duration,
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
    pub(super) packet: VoicePacket,
}

pub(super) struct ApplicationServer {
    client: Client,
    bearers: Vec<ActiveBearer>,
    socket: UdpSocket,
    runtime: Runtime,
}

fn group_address(group: usize) -> SocketAddr {
    ([239, 1, 0, group as u8 + 1], 5004).into()
}

impl ApplicationServer {
    pub(super) fn set_up(network: &Network, bmsc: SocketAddr) -> Result<Self> {
        let end = &network.mb2.from;
        end.host.run(|| {
            // Its thread is born on this host, and answers watchdogs while the voice plays.
            let runtime = tokio::runtime::Builder::new_multi_thread()
                .worker_threads(1)
                .enable_all()
                .build()?;
            let mut options = ClientOptions::new(bmsc, SERVER, REALM);
            options.timeout = PATIENCE;
            let client = runtime.block_on(Client::connect(options));
            let client = client.context("cannot connect to the BM-SC")?;
            let bearers = (0..GROUPS).map(|group| runtime.block_on(activate(&client, group)));
            Ok(Self {
                bearers: (bearers.collect::<Result<_>>()).context("cannot activate a bearer")?,
                socket: UdpSocket::bind((end.address, 0))?,
                client,
                runtime,
            })
        })
    }

    pub(super) fn first_destination(&self) -> SocketAddr {
        self.bearers[0].mb2u
    }

    /// Plays all groups in real time. `tick` gets the time and the count so far, and can end it.
    pub(super) fn play(
        &self,
        duration: Duration,
        mut tick: impl FnMut(Duration, usize) -> Result<()>,
    ) -> Result<Vec<Sent>> {
        let from = self.socket.local_addr()?;
        let mut script = Vec::new();
        for (group, bearer) in self.bearers.iter().enumerate() {
            let voice = Voice::new(group as u64, (from.ip(), 5004).into(), group_address(group));
            let timed = voice.map(|it| (it.at + STAGGER * group as u32, bearer.mb2u, it));
            script.extend(timed.take_while(|&(due, ..)| due < duration));
        }
        script.sort_by_key(|&(due, ..)| due);

        let (start, mut sent) = (Instant::now(), Vec::with_capacity(script.len()));
        for (due, to, packet) in script {
            tick(start.elapsed(), sent.len())?;
            while let Some(wait) = due.checked_sub(start.elapsed()) {
                std::thread::sleep(wait.min(LONGEST_SLEEP));
                if wait > LONGEST_SLEEP {
                    tick(start.elapsed(), sent.len())?;
                }
            }
            let time = SystemTime::UNIX_EPOCH.elapsed()?;
            (self.socket.send_to(&packet.bytes, to)).context("cannot send MB2-U")?;
            sent.push(Sent {
                time,
                from,
                to,
                packet,
            });
        }
        Ok(sent)
    }

    pub(super) fn tear_down(self) -> Result<()> {
        self.runtime.block_on(async {
            for bearer in &self.bearers {
                self.client.deactivate(bearer.tmgi, bearer.flow_id).await?;
            }
            self.client.close().await;
            Ok(())
        })
    }
}

async fn activate(client: &Client, group: usize) -> Result<ActiveBearer> {
    let area = ServiceArea::new(vec![1]).context("no service area")?;
    let mut request = BearerRequest::start(Qos::new(MISSION_CRITICAL_VOICE_QCI, BIT_RATE), area);
    let flow = FilterRule::udp_to(group_address(group));
    request.rohc.push(RohcRequest::new(RTP_PROFILE, [flow]));
    request.max_cid = Some(15);
    let bearer = client.activate(request).await?;
    let outcome = bearer.response.protocols.first().and_then(|it| it.rohc);
    ensure!(
        outcome == Some(RohcResult::SUCCESS),
        "ROHC was refused: {outcome:?}"
    );
    Ok(bearer)
}
