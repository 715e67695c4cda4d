//! Control messages on their way to a bearer: protected, then given their IP and UDP header.

use mbms_api::Name;
use mbms_mcptt::conversation::Action;
use mbms_mcptt::mcmc::Message;

use super::Engine;
use super::route::{Outlet, Route};
use crate::refusal::{Code, Refusal};
use crate::state::{Slot, State};

/// A key has no index left, or none could be reserved.
pub(super) struct KeySpent;

impl From<KeySpent> for Refusal {
    fn from(KeySpent: KeySpent) -> Self {
        Code::Conflict.because("the key has no SRTCP index left")
    }
}

impl Engine {
    pub(super) fn perform(
        &mut self,
        state: &State,
        name: &Name,
        route: &Route,
        action: Action,
    ) -> Result<(), KeySpent> {
        let (outlet, key, message) = match action {
            Action::Map => (
                &route.general_purpose,
                route.mscck(),
                route.map().to_bytes(),
            ),
            Action::Unmap => {
                let (ssrc, group) = (route.ssrc, route.group.clone());
                let unmap = Message::Unmap { ssrc, group };
                (&route.control, route.mscck(), unmap.to_bytes())
            }
            Action::Broadcast(message) => (&route.control, route.floor_key(state, name), message),
            Action::Acknowledge(message) => {
                self.outputs.replies.push(message);
                return Ok(());
            }
            Action::Release => return Ok(()),
        };
        self.send(state, outlet, &key, message)
    }

    /// Tells a conversation's listeners to go over to unicast.
    pub(crate) fn page(&mut self, state: &State, name: &Name) -> Result<(), Refusal> {
        let route = self.talks.get(name).map(|talk| talk.route.clone());
        let route = route.ok_or_else(|| Code::Conflict.because("the group has no conversation"))?;
        let (ssrc, group) = (route.ssrc, route.group.clone());
        let paging = Message::Paging { ssrc, group }.to_bytes();
        self.send(state, &route.control, &route.mscck(), paging)?;
        self.step(state, name, |it, _, _| it.stop_mapping());
        Ok(())
    }

    /// Sends a message on the general purpose subchannel of a bearer.
    pub(crate) fn send_on(
        &mut self,
        state: &State,
        bearer: &Name,
        message: &Message,
    ) -> Result<(), Refusal> {
        let outlet = Outlet::general_purpose(&self.config, state, bearer).ok_or_else(|| {
            let problem = "is not active, or has no general purpose subchannel";
            Code::Conflict.because(format_args!("the bearer {bearer} {problem}"))
        })?;
        let key = Slot::Mscck(bearer.clone());
        Ok(self.send(state, &outlet, &key, message.to_bytes())?)
    }

    fn send(
        &mut self,
        state: &State,
        outlet: &Outlet,
        key: &Slot,
        mut message: Vec<u8>,
    ) -> Result<(), KeySpent> {
        // The port of a bearer that is not active may be another's by now.
        let bearer = state.bearers.get(&outlet.bearer);
        let Some(bearer) = bearer.filter(|bearer| bearer.active_tmgi().is_some()) else {
            return Ok(());
        };
        if let Some(key) = state.keys.get(key) {
            let index = self.indices.take(state, key);
            let Some(protected) = index.and_then(|index| key.session.protect(&message, index))
            else {
                self.count_drop("key_spent");
                return Err(KeySpent);
            };
            message = protected;
        }
        let (media, packets) = (&self.config.media, &mut self.outputs.packets);
        let packet = outlet.wrap(&message, media.dscp);
        packets.extend(packet.map(|packet| (media.at(bearer.port), packet)));
        Ok(())
    }
}
