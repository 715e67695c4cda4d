//! All that a control process knows. It is a copy of the store, plus changes not yet committed.

mod bearer;
mod records;
mod table;

use std::collections::HashSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mbms_diameter::codec::{Avps, Message};

pub(crate) use bearer::{Activation, Bearer, BearerId, Coverage, Leg, Load, M1Leg, Quality};
pub(crate) use records::{
    Answer, BearerNews, Drain, Hold, Lease, Multicast, Notice, Remote, Session, Settled, Tunnel,
};
pub(crate) use table::{Row, Table};

use crate::attempt::Attempt;
use crate::config::Ports;
use crate::store::{Change, StoreError};
use records::{Counters, Rest};
use table::Journal;

/// Milliseconds since 1970.
pub(crate) type Millis = u64;

pub(crate) fn millis(time: SystemTime) -> Millis {
    after(0, time.duration_since(UNIX_EPOCH).unwrap_or_default())
}

pub(crate) fn after(time: Millis, duration: Duration) -> Millis {
    time.saturating_add(duration.as_millis().try_into().unwrap_or(Millis::MAX))
}

/// A Restart-Counter is the time at which the state was made, in quarter seconds since 2026.
const COUNTER_EPOCH: Millis = 1_767_225_600_000;
const COUNTER_TICK: Millis = 250;

/// RFC 6733 3: an End-to-End Identifier stays unique for four minutes.
const ANSWER_LIFETIME: Duration = Duration::from_secs(240);
const MAX_ANSWERS: usize = 65_536;
const MAX_ANSWER_OCTETS: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct State {
    counters: Table<Counters>,
    rests: Table<Rest>,
    pub(crate) remotes: Table<Remote>,
    pub(crate) leases: Table<Lease>,
    pub(crate) bearers: Table<Bearer>,
    pub(crate) sessions: Table<Session>,
    pub(crate) notices: Table<Notice>,
    pub(crate) answers: Table<Answer>,
    pub(crate) tunnels: Table<Tunnel>,
    pub(crate) drains: Table<Drain>,
}

impl State {
    fn journals(&mut self) -> [&mut dyn Journal; 10] {
        let Self {
            counters,
            rests,
            remotes,
            leases,
            bearers,
            sessions,
            notices,
            answers,
            tunnels,
            drains,
        } = self;
        [
            counters, rests, remotes, leases, bearers, sessions, notices, answers, tunnels, drains,
        ]
    }

    pub(crate) fn from_records(records: Vec<(String, String)>) -> Result<Self, StoreError> {
        let mut state = Self::default();
        for (key, json) in records {
            let kind = key.split('/').next();
            let loaded = match state
                .journals()
                .into_iter()
                .find(|table| Some(table.kind()) == kind)
            {
                Some(table) => match table.load(&json) {
                    Ok(own) if own == key => Ok(()),
                    Ok(own) => Err(format!("its content belongs under {own:?}")),
                    Err(error) => Err(error.to_string()),
                },
                None => Err("its kind is unknown".into()),
            };
            loaded.map_err(|problem| StoreError::Damaged { key, problem })?;
        }
        Ok(state)
    }

    /// Whether a peer would miss it.
    pub(crate) fn is_in_use(&self) -> bool {
        self.leases.len() + self.tunnels.len() > 0
    }

    /// Looks for what records from outside can get wrong between them.
    pub(crate) fn check(&self) -> Result<(), StoreError> {
        let damaged = |key: String, problem: &str| {
            let problem = problem.into();
            Err(StoreError::Damaged { key, problem })
        };
        if self.counters.len() == 0 {
            return damaged(
                format!("{}/{}", Counters::KIND, Counters::KEY),
                "it is missing",
            );
        }
        let mut ports = HashSet::new();
        for bearer in self.bearers.iter() {
            let key = format!("{}/{}", Bearer::KIND, bearer.id);
            let lease = self.leases.get(&bearer.id.tmgi);
            if lease.is_none_or(|lease| lease.server != bearer.server) {
                return damaged(key, "its server does not hold its TMGI");
            }
            if !ports.insert(bearer.mb2u.port()) {
                return damaged(key, "another bearer has its port");
            }
        }
        Ok(())
    }

    /// What the store needs to catch up.
    pub(crate) fn changes(&mut self) -> Result<Vec<Change>, StoreError> {
        let mut changes = Vec::new();
        for table in self.journals() {
            table
                .changes(&mut changes)
                .map_err(|error| StoreError::Damaged {
                    key: table.kind().into(),
                    problem: error.to_string(),
                })?;
        }
        Ok(changes)
    }

    pub(crate) fn keep(&mut self) {
        self.journals().into_iter().for_each(Journal::keep);
    }

    pub(crate) fn undo(&mut self) {
        self.journals().into_iter().for_each(Journal::undo);
    }

    /// Gives a state that is new its Restart-Counter, and then says how long to keep that secret,
    /// so that a state made after this one is lost is sure to get a greater one.
    pub(crate) fn initialise(&mut self, now: Millis) -> Duration {
        if self.counters.len() != 0 {
            return Duration::ZERO;
        }
        let ticks = now.saturating_sub(COUNTER_EPOCH) / COUNTER_TICK;
        self.counters.put(Counters {
            restart_counter: ticks as u32,
            ..Counters::default()
        });
        Duration::from_millis(COUNTER_TICK - now % COUNTER_TICK)
    }

    fn counters(&self) -> Counters {
        self.counters
            .get(&Counters::KEY)
            .cloned()
            .unwrap_or_default()
    }

    pub(crate) fn restart_counter(&self) -> u32 {
        self.counters().restart_counter
    }

    pub(crate) fn next_serial(&mut self) -> u64 {
        self.counters
            .update(&Counters::KEY, |counters| counters.next_serial += 1);
        self.counters().next_serial
    }

    /// The next port that is neither in use nor resting. Going round keeps reuse far apart.
    pub(crate) fn free_port(&self, ports: Ports, attempt: &mut Attempt) -> Option<u16> {
        if attempt.out_of_ports {
            return None;
        }
        let mut candidates = ports
            .range
            .round_from(self.counters().next_port)
            .map(|port| port as u16);
        let port = candidates.find(|port| {
            !self.bearers.index().ports.contains(port)
                && self.tunnels.get(port).is_none()
                && self
                    .rests
                    .get(port)
                    .is_none_or(|rest| rest.until_ms < attempt.now)
                && !attempt.is_busy(*port)
        });
        attempt.out_of_ports = port.is_none();
        port
    }

    pub(crate) fn take_port(&mut self, port: u16) {
        self.counters.update(&Counters::KEY, |counters| {
            counters.next_port = u32::from(port) + 1
        });
    }

    pub(crate) fn rest_port(&mut self, port: u16, ports: Ports, now: Millis) {
        self.rests.put(Rest {
            port,
            until_ms: after(now, ports.rest),
        });
    }

    pub(crate) fn remote(&self, host: &str) -> Remote {
        let known = self.remotes.get(&host.to_owned()).cloned();
        known.unwrap_or_else(|| Remote {
            host: host.into(),
            ..Remote::default()
        })
    }

    pub(crate) fn update_remote(&mut self, host: &str, change: impl FnOnce(&mut Remote)) {
        let known = self.remote(host);
        let mut remote = known.clone();
        change(&mut remote);
        if remote != known {
            self.remotes.put(remote);
        }
    }

    /// Notes a peer's counters, and tells whether it has lost its state (TS 23.007 17A, 20.2.6).
    pub(crate) fn has_restarted(
        &mut self,
        host: &str,
        counter: Option<u32>,
        origin_state_id: Option<u32>,
    ) -> bool {
        let known = self.remote(host);
        let rose = |old: Option<u32>, new| old.is_some() && new > old;
        let restarted =
            rose(known.restart_counter, counter) || rose(known.origin_state_id, origin_state_id);
        self.update_remote(host, |remote| {
            // The value that has not been seen anew must not report the same restart again.
            let latest = |old: Option<u32>, new| if restarted { new } else { old.max(new) };
            remote.restart_counter = latest(remote.restart_counter, counter);
            remote.origin_state_id = latest(remote.origin_state_id, origin_state_id);
        });
        restarted
    }

    /// Keeps an answer for retransmissions of its request. Past the limits, the oldest go.
    pub(crate) fn remember(
        &mut self,
        request: String,
        body: &Avps,
        hold: Option<Hold>,
        now: Millis,
    ) {
        while self.answers.len() >= MAX_ANSWERS || *self.answers.index() > MAX_ANSWER_OCTETS {
            let Some(oldest) = self.answers.due(Millis::MAX).next() else {
                break;
            };
            self.answers.remove(&oldest);
        }
        let mut avps = Vec::new();
        body.encode(&mut avps);
        self.answers.put(Answer {
            request,
            expires_ms: after(now, ANSWER_LIFETIME),
            avps,
            hold,
        });
    }

    /// Whether enough has expired to be worth a write of its own.
    pub(crate) fn is_untidy(&self, now: Millis) -> bool {
        let long_ago = now.saturating_sub(10_000);
        self.answers.due(long_ago).next().is_some()
            || self.rests.due(long_ago).next().is_some()
            || self.notices.due(long_ago).next().is_some()
    }

    pub(crate) fn tidy(&mut self, now: Millis) {
        self.answers.remove_due(now);
        self.rests.remove_due(now.saturating_sub(1));
        self.notices.remove_due(now);
    }
}

impl Answer {
    /// The key under which the answer to a request of `host` is kept.
    ///
    /// End-to-End Identifiers mostly count up. Putting that first keeps a batch's keys together,
    /// where digests alone would rewrite every page of a large store's index.
    pub(crate) fn key_for(host: &str, request: &Message) -> String {
        let digest = hex::encode(request.fingerprint());
        format!("{host}/{:08x}{digest}", request.end_to_end())
    }

    pub(crate) fn body(&self) -> Option<Avps> {
        Avps::decode(&self.avps.clone().into()).ok()
    }
}
