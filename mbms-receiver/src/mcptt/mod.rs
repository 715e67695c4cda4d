//! The MCPTT client's side of a broadcast (TS 24.380 10.3): which packets are its groups' voice,
//! and what it reports. Times count from 1970.

mod report;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use mbms_mcptt::announcement::{Announcement, Bearer};
use mbms_mcptt::floor::{self, Kind};
use mbms_mcptt::mcmc::{Message, Subchannel};
use mbms_mcptt::report::Listening;
use mbms_mcptt::srtcp::{Keyring, MasterKey, Refused};
use mbms_mcptt::{Id, Tmgi, rtcp};
use mbms_wire::udp::Datagram;

use crate::Delivery;
pub use report::{GroupReport, McpttReport};

/// A conversation can end without an Unmap. It is over after this long without a Map or voice.
const SILENCE: Duration = Duration::from_secs(30);
const MAX_BEARERS: usize = 256;
const MAX_GROUPS: usize = 4096;

#[derive(Debug)]
struct Mapping {
    tmgi: Tmgi,
    subchannel: Subchannel,
    last_heard: Duration,
}

/// A client that only listens.
#[derive(Debug)]
pub struct McpttClient {
    follows_all: bool,
    keys: Keyring,
    mscck_ids: Vec<[u8; 4]>,
    has_musik: bool,
    first_announced: Option<Duration>,
    /// The announced bearers, and whether each is monitored.
    bearers: BTreeMap<Tmgi, (Bearer, bool)>,
    mappings: BTreeMap<Id, Mapping>,
    statuses: Vec<Listening>,
    report: McpttReport,
}

impl McpttClient {
    /// A client of these groups, or without any of all. What it has a key for must be protected.
    pub fn new(groups: &[Id], msccks: &[MasterKey], musiks: &[MasterKey]) -> Self {
        let known = groups.iter().map(|id| (id.clone(), GroupReport::default()));
        Self {
            follows_all: groups.is_empty(),
            keys: Keyring::new(msccks.iter().chain(musiks)),
            mscck_ids: msccks.iter().map(|key| key.id).collect(),
            has_musik: !musiks.is_empty(),
            first_announced: None,
            bearers: BTreeMap::new(),
            mappings: BTreeMap::new(),
            statuses: Vec::new(),
            report: McpttReport {
                groups: known.collect(),
                ..McpttReport::default()
            },
        }
    }

    /// Whether it knew of a bearer at this time. Before that a real one hears nothing.
    pub fn is_tuned(&self, time: Duration) -> bool {
        self.first_announced.is_some_and(|first| first <= time)
    }

    /// The largest MAX_CID among the announced bearers.
    pub fn max_cid(&self) -> Option<u16> {
        self.bearers.values().flat_map(|it| it.0.rohc_max_cid).max()
    }

    /// Takes an announcement.
    pub fn announce(&mut self, announcement: Announcement, now: Duration) {
        self.report.announcements += 1;
        self.first_announced.get_or_insert(now);
        for bearer in announcement.bearers {
            let tmgi = self.announced(bearer.tmgi).unwrap_or(bearer.tmgi);
            if bearer.service_areas.is_empty() {
                self.bearers.remove(&tmgi);
                self.mappings.retain(|_, mapping| mapping.tmgi != tmgi);
            } else if self.bearers.len() < MAX_BEARERS || self.bearers.contains_key(&tmgi) {
                self.bearers.insert(tmgi, (bearer, true));
                self.monitor(tmgi, true);
            }
        }
    }

    fn announced(&self, tmgi: Tmgi) -> Option<Tmgi> {
        self.bearers.keys().copied().find(|it| it.matches(tmgi))
    }

    fn monitor(&mut self, tmgi: Tmgi, listening: bool) {
        let Some((bearer, is_monitored)) = self.bearers.get_mut(&tmgi) else {
            return;
        };
        *is_monitored = listening;
        (self.mappings).retain(|_, mapping| listening || mapping.tmgi != tmgi);
        // A status without a session says that there is none, so it is only for that case.
        let mapped = self.mappings.iter().filter(|(_, it)| it.tmgi == tmgi);
        let mut sessions: Vec<_> = mapped.map(|(id, _)| Some(id.clone())).collect();
        let general_purpose = (bearer.general_purpose.is_some() || !listening).then_some(listening);
        if sessions.is_empty() && general_purpose.is_some() {
            sessions.push(None);
        }
        self.statuses
            .extend(sessions.into_iter().map(|session| Listening {
                listening,
                session,
                general_purpose,
                tmgis: vec![tmgi],
            }));
    }

    /// Takes a packet from a bearer, and returns whether it is the voice of one of its groups.
    pub fn take(&mut self, delivery: &Delivery<'_>) -> bool {
        let outcome = match Datagram::parse(delivery.packet) {
            Err(_) => Err("not_udp"),
            Ok(datagram) if rtcp::is_rtcp(datagram.payload()) => self
                .control(datagram.destination(), datagram.payload(), delivery.time)
                .map(|()| false),
            Ok(datagram) => self.voice(datagram.destination(), delivery).map(|()| true),
        };
        outcome.unwrap_or_else(|reason| {
            *self.report.ignored.entry(reason).or_default() += 1;
            false
        })
    }

    fn voice(&mut self, to: SocketAddr, delivery: &Delivery<'_>) -> Result<(), &'static str> {
        let found = (self.mappings.iter_mut()).find(|(_, it)| it.subchannel.media == to);
        let (id, mapping) = found.ok_or("not_mapped")?;
        mapping.last_heard = delivery.time;
        let group = self.report.groups.get_mut(id).ok_or("not_mapped")?;
        group.voice_packets += 1;
        group.voice_octets_on_air += delivery.octets_on_air as u64;
        let delay = (delivery.time).saturating_sub(self.first_announced.unwrap_or_default());
        group.first_voice_ms.get_or_insert(delay.as_millis() as u64);
        Ok(())
    }

    fn control(&mut self, to: SocketAddr, data: &[u8], now: Duration) -> Result<(), &'static str> {
        let monitored = self
            .bearers
            .values()
            .filter(|(_, is_monitored)| *is_monitored);
        let ssrcs: Vec<_> = (monitored.flat_map(|(bearer, _)| &bearer.general_purpose))
            .filter_map(|it| (it.address == to).then_some(it.ssrc))
            .collect();
        if ssrcs.is_empty() && (self.mappings.values()).all(|it| it.subchannel.control() != to) {
            return Err("not_mapped");
        }
        let (plain, mki) = match self.keys.unprotect(data) {
            Ok(plain) => (plain, data.last_chunk()),
            Err(Refused::UnknownKey) => (data.into(), None),
            Err(Refused::NotAuthentic) => return Err("not_authentic"),
            Err(Refused::Replayed) => return Err("replayed"),
        };
        let may_map =
            self.mscck_ids.is_empty() || mki.is_some_and(|it| self.mscck_ids.contains(it));
        let may_tell_floor = mki.is_some() || self.mscck_ids.is_empty() && !self.has_musik;
        let mut outcome = Ok(());
        for packet in rtcp::packets(&plain) {
            outcome = outcome.and(
                match (Message::parse(packet), floor::Message::parse(packet)) {
                    (Ok(message), _) if may_map => {
                        self.subchannel_control(to, &ssrcs, message, now)
                    }
                    (_, Ok(message)) if may_tell_floor => self.floor_control(to, &message),
                    (Err(_), Err(_)) => Err("unreadable_or_unknown_key"),
                    _ => Err("not_protected"),
                },
            );
        }
        outcome
    }

    /// `ssrcs` are those announced for the general purpose subchannels at `to`.
    fn subchannel_control(
        &mut self,
        to: SocketAddr,
        ssrcs: &[Option<u32>],
        message: Message,
        now: Duration,
    ) -> Result<(), &'static str> {
        let is_paging = matches!(message, Message::Paging { .. });
        match message {
            Message::Map { ssrc, .. } if ssrcs.iter().all(|it| it.is_some_and(|it| it != ssrc)) => {
                return Err("other_ssrc");
            }
            Message::Map {
                group,
                tmgi,
                subchannel,
                ..
            } => {
                let tmgi = self.announced(tmgi).filter(|tmgi| self.bearers[tmgi].1);
                self.map(group, tmgi.ok_or("other_bearer")?, subchannel, now);
            }
            Message::Unmap { group, .. } | Message::Paging { group, .. } => {
                let mapping = self.mappings.get(&group);
                (mapping.filter(|it| it.subchannel.control() == to)).ok_or("not_mapped")?;
                let counts = self.report.groups.entry(group.clone()).or_default();
                counts.paged += u64::from(is_paging);
                counts.unmapped += u64::from(!is_paging);
                self.unmap(|id, _| *id == group);
            }
            Message::BearerAnnouncement {
                tmgi, monitoring, ..
            } => {
                self.report.bearer_announcements += 1;
                let tmgi = self.announced(tmgi).ok_or("other_bearer")?;
                if let Some(active) = monitoring.filter(|active| *active != self.bearers[&tmgi].1) {
                    self.monitor(tmgi, active);
                }
            }
        }
        Ok(())
    }

    fn map(&mut self, group: Id, tmgi: Tmgi, subchannel: Subchannel, now: Duration) {
        // If another group now has one of our subchannels, we have missed an Unmap.
        self.unmap(|id, it| {
            *id != group && (it.tmgi, it.subchannel.media) == (tmgi, subchannel.media)
        });
        let groups = &mut self.report.groups;
        if self.follows_all && groups.len() < MAX_GROUPS {
            groups.entry(group.clone()).or_default();
        }
        let Some(counts) = groups.get_mut(&group) else {
            return;
        };
        let mapping = Mapping {
            tmgi,
            subchannel,
            last_heard: now,
        };
        let old = self.mappings.insert(group.clone(), mapping);
        if old.is_none_or(|old| (old.tmgi, old.subchannel) != (tmgi, subchannel)) {
            counts.conversations += 1;
            self.statuses.push(session_status(group, tmgi, true));
        }
    }

    fn unmap(&mut self, is_over: impl Fn(&Id, &Mapping) -> bool) {
        let over = self.mappings.extract_if(.., |id, it| is_over(id, it));
        (self.statuses).extend(over.map(|(id, it)| session_status(id, it.tmgi, false)));
    }

    fn floor_control(
        &mut self,
        to: SocketAddr,
        message: &floor::Message<'_>,
    ) -> Result<(), &'static str> {
        let found = self
            .mappings
            .iter()
            .find(|(_, Mapping { subchannel, .. })| {
                subchannel.control() == to
                    && subchannel.floor_ssrc.is_none_or(|it| it == message.ssrc())
            });
        let group = found.and_then(|(id, _)| self.report.groups.get_mut(id));
        let group = group.ok_or("not_mapped")?;
        match message.kind() {
            Kind::Taken => {
                group.floor_taken += 1;
                group.last_talker = message.granted_party();
            }
            Kind::Idle => group.floor_idle += 1,
            _ => {}
        }
        Ok(())
    }

    /// Lets time pass, and gives what is now to be reported, in order.
    pub fn statuses(&mut self, now: Duration) -> Vec<Listening> {
        self.unmap(|_, mapping| now > mapping.last_heard + SILENCE);
        std::mem::take(&mut self.statuses)
    }

    /// Stops listening. Gives the last statuses, and what was heard.
    pub fn finish(mut self) -> (Vec<Listening>, McpttReport) {
        for tmgi in self.bearers.keys().copied().collect::<Vec<_>>() {
            self.monitor(tmgi, false);
        }
        (self.statuses, self.report)
    }
}

/// This client takes part in no call setup, so the group's id has to stand for the session's.
fn session_status(group: Id, tmgi: Tmgi, listening: bool) -> Listening {
    Listening {
        listening,
        session: Some(group),
        general_purpose: None,
        tmgis: vec![tmgi],
    }
}
