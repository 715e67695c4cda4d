//! What each user is to be told, and what the user has reported.

use std::collections::{BTreeMap, BTreeSet};

use mbms_api::Name;
use mbms_mcptt::announcement::{self, Announcement, MusikDownload};
use mbms_mcptt::sip::Address;
use mbms_mcptt::{Id, Mikey, Tmgi};
use serde::{Deserialize, Serialize};

use super::{Bearer, Edit, State};
use crate::events::Event;
use crate::refusal::{Code, Refusal};

const MAX_USERS: usize = 100_000;
/// The cancellations that are kept for a user who cannot be reached.
const MAX_WITHDRAWN: usize = 32;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct User {
    /// Where announcements go. A user who has only reported has none.
    pub(crate) uri: Option<Address>,
    pub(crate) bearers: BTreeMap<Name, Offer>,
    /// The downloads that have yet to arrive. An announcement has room for one.
    pub(crate) musiks: Vec<MusikDownload>,
    /// What the next announcement cancels.
    pub(crate) withdrawn: BTreeSet<Tmgi>,
    /// The changes since the last announcement that came to an end. If any, another is due.
    pub(crate) changes: u64,
    /// Why the last announcement failed.
    pub(crate) failure: Option<String>,
    pub(crate) listening: BTreeMap<Name, Listening>,
}

/// The part of a bearer's announcement that is for one user.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub(crate) key_management: Option<Mikey>,
    pub(crate) report_suspension: Option<bool>,
}

/// What a user listens to on one bearer.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Listening {
    pub(crate) general_purpose: bool,
    pub(crate) sessions: BTreeSet<Id>,
    pub(crate) suspending: bool,
}

impl Listening {
    pub(crate) fn is_any(&self) -> bool {
        self.general_purpose || !self.sessions.is_empty()
    }
}

impl User {
    /// Makes the next announcement cancel this TMGI, if the bearer was announced.
    pub(crate) fn withdraw(&mut self, name: &Name, bearer: &Bearer) {
        if let Some(tmgi) = bearer.tmgi.filter(|_| self.bearers.contains_key(name)) {
            if self.withdrawn.len() == MAX_WITHDRAWN {
                self.withdrawn.pop_first();
            }
            self.withdrawn.insert(tmgi.0.into());
            self.changes += 1;
        }
        self.listening.remove(name);
    }

    /// Every announcement has all of the user's bearers, so that one can stand for those before it.
    pub(crate) fn announcement(&self, id: &Id, state: &State) -> Announcement {
        let offered = self.bearers.iter().filter_map(|(name, offer)| {
            let mut bearer = state.bearers.get(name)?.announcement()?;
            bearer.report_suspension = offer.report_suspension;
            if let Some(subchannel) = &mut bearer.general_purpose {
                subchannel.key_management = offer.key_management.clone();
            }
            Some(bearer)
        });
        let mut bearers: Vec<_> = offered.collect();
        for tmgi in &self.withdrawn {
            if bearers.iter().all(|bearer| bearer.tmgi != *tmgi) {
                bearers.push(announcement::Bearer::cancelled(*tmgi));
            }
        }
        Announcement {
            user: Some(id.clone()),
            bearers,
            musik: self.musiks.first().cloned(),
        }
    }

    fn is_void(&self) -> bool {
        let is_told = self.withdrawn.is_empty() && self.changes == 0;
        is_told && self.bearers.is_empty() && self.listening.is_empty()
    }
}

impl State {
    pub(super) fn set_user(&mut self, id: Id, new: Option<User>) {
        let address = |user: &User| Some((user.uri.as_ref()?.record().clone(), id.clone()));
        if let Some(old) = self.users.remove(&id) {
            self.pending.remove(&id);
            address(&old).map(|entry| self.addresses.remove(&entry));
            for name in old.listening.keys() {
                let listeners = self.listeners.entry(name.clone()).or_default();
                if listeners.remove(&id) && listeners.is_empty() {
                    self.listeners.remove(name);
                }
            }
        }
        if let Some(new) = new {
            self.pending.extend((new.changes != 0).then(|| id.clone()));
            self.addresses.extend(address(&new));
            for name in new.listening.keys() {
                let listeners = self.listeners.entry(name.clone()).or_default();
                listeners.insert(id.clone());
            }
            self.users.insert(id, new);
        }
    }

    /// How listening changes if `new` takes the place of this user's record.
    pub(crate) fn listening_events(&self, id: &Id, new: Option<&User>) -> Vec<Event> {
        let (old, nobody) = (self.users.get(id), User::default());
        let [old, new] = [old, new].map(|user| &user.unwrap_or(&nobody).listening);
        let names: BTreeSet<_> = old.keys().chain(new.keys()).collect();
        let changed = names.into_iter().filter(|it| old.get(it) != new.get(it));
        let event = |name: &Name| Event::Listening {
            user: id.clone(),
            bearer: name.clone(),
            listening: new.contains_key(name),
            to: new.get(name).cloned().unwrap_or_default(),
        };
        changed.map(event).collect()
    }
}

/// What a client must know to hear a bearer. After a change it is deaf until it says otherwise.
fn reception(bearer: &Bearer) -> Option<(Option<announcement::GeneralPurpose>, Option<u16>)> {
    (bearer.announcement()).map(|told| (told.general_purpose, told.rohc_max_cid))
}

/// Changed copies of users, on their way to being edits.
pub(crate) struct Draft<'a> {
    state: &'a State,
    changed: BTreeMap<Id, User>,
    added: usize,
}

impl<'a> Draft<'a> {
    pub(crate) fn new(state: &'a State) -> Self {
        Self {
            state,
            changed: BTreeMap::new(),
            added: 0,
        }
    }

    /// A user who is known.
    pub(crate) fn known(&mut self, id: &Id) -> Option<&mut User> {
        if !self.changed.contains_key(id) {
            let user = self.state.users.get(id)?.clone();
            self.changed.insert(id.clone(), user);
        }
        self.changed.get_mut(id)
    }

    /// A user, who is added if need be.
    pub(crate) fn user(&mut self, id: &Id) -> Result<&mut User, Refusal> {
        if self.known(id).is_none() {
            let has_room = self.state.users.len() + self.added < MAX_USERS;
            Code::Full.unless(has_room, format_args!("there are {MAX_USERS} users"))?;
            self.added += 1;
        }
        Ok(self.changed.entry(id.clone()).or_default())
    }

    pub(super) fn follow_bearer(&mut self, name: &Name, old: &Bearer, new: Option<&Bearer>) {
        if new.is_some_and(|new| new.announcement() == old.announcement()) {
            return;
        }
        let is_concerned =
            |user: &User| user.bearers.contains_key(name) || user.listening.contains_key(name);
        for (id, _) in self.state.users.iter().filter(|(_, it)| is_concerned(it)) {
            let Some(user) = self.known(id) else { continue };
            if new.is_none_or(|new| new.tmgi != old.tmgi) {
                user.withdraw(name, old);
            } else if new.is_some_and(|new| reception(new) != reception(old)) {
                user.listening.remove(name);
            }
            match new {
                Some(_) => user.changes += u64::from(user.bearers.contains_key(name)),
                None => drop(user.bearers.remove(name)),
            }
        }
    }

    pub(crate) fn edits(self) -> Vec<Edit> {
        let changed = self.changed.into_iter();
        changed
            .map(|(id, user)| (id, Some(user).filter(|user| !user.is_void())))
            .filter(|(id, user)| self.state.users.get(id) != user.as_ref())
            .map(|(id, user)| Edit::User(id, user))
            .collect()
    }
}
