//! The demo's MCPTT server. Talkers take turns in each group, and it sends their floor control
//! and voice twice, as if for two listeners.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use mbms_mcptt::floor;
use serde_json::Value;

use super::uri;
use crate::demo::network::Network;
use crate::demo::server::Sent;
use crate::{Voice, VoicePacket};

/// The first turn is shorter, so that the shortest demo has a change of talkers in each group.
const FIRST_TURN: Duration = Duration::from_secs(2);
const TURN: Duration = Duration::from_secs(4);
/// From a talker's last packet to the next one's Floor Taken, and from that to the voice.
const PAUSE: Duration = Duration::from_millis(100);
const IP_AND_UDP: usize = 28;

enum Cue {
    Voice(VoicePacket),
    Idle,
    Taken,
}

struct Group {
    media: SocketAddr,
    floor_control: SocketAddr,
    subchannel: SocketAddr,
    turns: u16,
    script: VecDeque<(Duration, Cue)>,
}

pub(super) struct Server {
    socket: UdpSocket,
    /// The source of the packets on the bearer.
    participating: IpAddr,
    groups: Vec<Group>,
    /// Makes its voice differ from that of the other run.
    run: u64,
}

impl Server {
    pub(super) fn new(network: &Network, run: u64) -> Result<Self> {
        let end = &network.mcptt.from;
        Ok(Self {
            socket: end.host.run(|| UdpSocket::bind((end.address, 0)))?,
            participating: network.mcptt.to.address,
            groups: Vec::new(),
            run,
        })
    }

    /// Takes the API's answer about a group.
    pub(super) fn add_group(&mut self, answer: &Value) -> Result<()> {
        let port = |key: &str| answer[key].as_str()?.parse().ok();
        let ports = port("media").zip(port("floor_control"));
        let (media, floor_control) = ports.context("the group has no ports")?;
        self.groups.push(Group {
            media,
            floor_control,
            subchannel: media,
            turns: 0,
            script: VecDeque::new(),
        });
        Ok(())
    }

    fn send(&self, datagram: &[u8], to: SocketAddr) -> Result<()> {
        (0..2).try_for_each(|_| self.socket.send_to(datagram, to).map(drop))?;
        Ok(())
    }

    pub(super) fn take_floor(&mut self, index: usize) -> Result<()> {
        self.groups[index].turns += 1;
        let group = &self.groups[index];
        let talker = uri(&format!("talker{}", group.turns)).parse()?;
        let taken = floor::state(1, 2 * group.turns, Some(&talker));
        self.send(&taken, group.floor_control)
    }

    pub(super) fn floors_taken(&self) -> u64 {
        self.groups.iter().map(|it| u64::from(it.turns)).sum()
    }

    /// The group was mapped to this subchannel, where its packets are to come out.
    pub(super) fn expect_on(&mut self, index: usize, subchannel: SocketAddr) {
        self.groups[index].subchannel = subchannel;
        let stagger = Duration::from_millis(10) * index as u32;
        self.write_turn(index, stagger, FIRST_TURN + 50 * stagger);
    }

    fn write_turn(&mut self, index: usize, start: Duration, length: Duration) {
        let group = &mut self.groups[index];
        let source = (self.participating, group.subchannel.port()).into();
        let seed = (self.run << 8 | index as u64) << 16 | u64::from(group.turns);
        let voice = Voice::new(seed, source, group.subchannel).as_a_feed_sends_it();
        let spoken = voice.take_while(|packet| packet.at < length);
        let timed = spoken.map(|packet| (start + packet.at, Cue::Voice(packet)));
        group.script.extend(timed);
        let end = group.script.back().map_or(start, |(time, _)| *time);
        (group.script).extend([(end, Cue::Idle), (end + PAUSE, Cue::Taken)]);
    }

    /// Plays in real time for as long as `goes_on` says, which gets the time and the count so far.
    pub(super) fn play(
        &mut self,
        mut goes_on: impl FnMut(Duration, usize) -> Result<bool>,
    ) -> Result<Vec<Sent>> {
        let (start, from, mut sent) = (Instant::now(), self.socket.local_addr()?, Vec::new());
        loop {
            let fronts = self
                .groups
                .iter()
                .map(|it| it.script.front().map(|it| it.0));
            let (due, index) = fronts.zip(0..).min().context("there is no group")?;
            let due = due.context("the script has ended")?;
            if !goes_on(due, sent.len())? {
                return Ok(sent);
            }
            std::thread::sleep(due.saturating_sub(start.elapsed()));
            let cue = self.groups[index].script.pop_front().map(|(_, cue)| cue);
            let group = &self.groups[index];
            match cue {
                Some(Cue::Voice(packet)) => {
                    let (time, to) = (SystemTime::UNIX_EPOCH.elapsed()?, group.media);
                    self.send(&packet.bytes[IP_AND_UDP..], to)?;
                    sent.push(Sent {
                        time,
                        from,
                        to,
                        packet,
                    });
                }
                Some(Cue::Idle) => {
                    let idle = floor::state(1, 2 * group.turns + 1, None);
                    self.send(&idle, group.floor_control)?;
                }
                Some(Cue::Taken) | None => {
                    self.take_floor(index)?;
                    self.write_turn(index, due + PAUSE, TURN);
                }
            }
        }
    }
}
