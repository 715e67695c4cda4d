//! All that was acknowledged, and so survives a restart.

mod records;
mod users;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::SocketAddr;

use mbms_api::Name;
use mbms_diameter::{FlowId, Tmgi};
use mbms_mcptt::Id;
use mbms_mcptt::announcement::{self, GeneralPurpose};
use mbms_mcptt::srtcp::{MasterKey, Session};
use serde::{Deserialize, Serialize};

use crate::refusal::{Code, Refusal};
use crate::spec::{BearerSpec, GroupSpec, RohcMode};
pub(crate) use users::{Draft, Listening, Offer, User};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Bearer {
    pub(crate) spec: BearerSpec,
    /// The port of its flow, where our own control messages enter.
    pub(crate) port: u16,
    /// The SSRC of its general purpose subchannel.
    pub(crate) ssrc: u32,
    /// It is kept while the bearer is set up again, if the BM-SC allows.
    pub(crate) tmgi: Option<Tmgi>,
    /// Present while the bearer is active.
    pub(crate) flow_id: Option<FlowId>,
    /// Where MB2-U goes, or last went.
    pub(crate) mb2u: SocketAddr,
    /// The frequency that the BM-SC named.
    pub(crate) frequency: Option<u32>,
    /// Why it is not active.
    pub(crate) problem: Option<String>,
}

impl Bearer {
    pub(crate) fn active_tmgi(&self) -> Option<Tmgi> {
        self.flow_id.and(self.tmgi)
    }

    /// What every user is told about it.
    pub(crate) fn announcement(&self) -> Option<announcement::Bearer> {
        let spec = &self.spec;
        Some(announcement::Bearer {
            tmgi: self.tmgi?.0.into(),
            qci: Some(spec.qci.into()),
            frequency: spec.frequency.or(self.frequency),
            service_areas: spec.service_areas.clone(),
            general_purpose: spec.general_purpose.map(|address| GeneralPurpose {
                address,
                ssrc: Some(self.ssrc),
                key_management: None,
            }),
            report_suspension: None,
            rohc_max_cid: (spec.rohc.mode != RohcMode::Off).then(|| spec.max_cid()),
        })
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Group {
    pub(crate) spec: GroupSpec,
    pub(crate) media_port: u16,
    pub(crate) floor_port: u16,
}

/// What we know of a BM-SC.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Peer {
    pub(crate) restart_counter: Option<u32>,
    /// TMGIs of released bearers that have yet to be given back.
    pub(crate) releasing: BTreeSet<Tmgi>,
}

/// The place of a key: a bearer's MSCCK, or a group's MuSiK.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Slot {
    Mscck(Name),
    Musik(Name),
}

#[derive(Debug)]
pub(crate) struct Key {
    pub(crate) id: [u8; 4],
    pub(crate) fingerprint: String,
    pub(crate) session: Session,
}

/// One record with its new value, or with `None` its removal.
#[derive(Debug, Clone)]
pub(crate) enum Edit {
    Bearer(Name, Option<Bearer>),
    Group(Name, Option<Group>),
    User(Id, Option<User>),
    Key(Slot, Option<MasterKey>),
    /// The SRTCP indices below this may have been used under the key with this fingerprint. The
    /// record outlives the key, which a server may supply again.
    Reserved(String, u32),
    Peer(String, Peer),
    RestartCounter(u32),
}

#[derive(Debug, Default)]
pub(crate) struct State {
    pub(crate) bearers: BTreeMap<Name, Bearer>,
    pub(crate) groups: BTreeMap<Name, Group>,
    pub(crate) users: BTreeMap<Id, User>,
    pub(crate) keys: BTreeMap<Slot, Key>,
    pub(crate) reserved: HashMap<String, u32>,
    pub(crate) peers: BTreeMap<String, Peer>,
    pub(crate) restart_counter: Option<u32>,
    /// The users who are due an announcement.
    pub(crate) pending: BTreeSet<Id>,
    /// Who listens to each bearer.
    pub(crate) listeners: BTreeMap<Name, BTreeSet<Id>>,
    /// Each address of record that announcements go to, with its user.
    pub(crate) addresses: BTreeSet<(Id, Id)>,
}

fn set<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}

impl State {
    pub(crate) fn apply(&mut self, edit: Edit) {
        match edit {
            Edit::Bearer(name, bearer) => set(&mut self.bearers, name, bearer),
            Edit::Group(name, group) => set(&mut self.groups, name, group),
            Edit::User(id, user) => self.set_user(id, user),
            Edit::Key(slot, master) => {
                let key = master.map(|master| Key {
                    id: master.id,
                    fingerprint: master.fingerprint(),
                    session: Session::new(&master),
                });
                set(&mut self.keys, slot, key);
            }
            Edit::Reserved(fingerprint, end) => drop(self.reserved.insert(fingerprint, end)),
            Edit::Peer(host, peer) => drop(self.peers.insert(host, peer)),
            Edit::RestartCounter(counter) => self.restart_counter = Some(counter),
        }
    }

    pub(crate) fn bearer(&self, name: &Name) -> Result<&Bearer, Refusal> {
        let unknown = || Code::NotFound.because(format_args!("there is no bearer {name}"));
        self.bearers.get(name).ok_or_else(unknown)
    }

    pub(crate) fn group(&self, name: &Name) -> Result<&Group, Refusal> {
        let unknown = || Code::NotFound.because(format_args!("there is no group {name}"));
        self.groups.get(name).ok_or_else(unknown)
    }

    pub(crate) fn peer(&self, host: &str) -> Peer {
        self.peers.get(host).cloned().unwrap_or_default()
    }

    pub(crate) fn listener_count(&self, bearer: &Name) -> usize {
        self.listeners.get(bearer).map_or(0, BTreeSet::len)
    }

    /// A bearer that `name` maps groups onto, if there is one.
    pub(crate) fn dependent_bearer(&self, name: &Name) -> Option<&Name> {
        let mut bearers = self.bearers.iter();
        let found = bearers.find(|(_, it)| it.spec.mapped_by.as_ref() == Some(name));
        found.map(|(name, _)| name)
    }

    pub(crate) fn ports(&self) -> BTreeSet<u16> {
        let groups = self.groups.values();
        let ports = groups.flat_map(|group| [group.media_port, group.floor_port]);
        ports
            .chain(self.bearers.values().map(|it| it.port))
            .collect()
    }

    /// The edits that change these bearers, with what follows for their users.
    pub(crate) fn change_bearers(
        &self,
        changes: impl IntoIterator<Item = (Name, Option<Bearer>)>,
    ) -> Vec<Edit> {
        let (mut edits, mut users) = (Vec::new(), Draft::new(self));
        for (name, new) in changes {
            if let Some(old) = self.bearers.get(&name) {
                users.follow_bearer(&name, old, new.as_ref());
            }
            edits.push(Edit::Bearer(name, new));
        }
        edits.extend(users.edits());
        edits
    }
}
