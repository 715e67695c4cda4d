//! Adding, changing and removing groups, each with its floor control socket.

use std::collections::BTreeMap;
use std::io;
use std::net::UdpSocket;
use std::sync::Arc;

use mbms_api::Name;
use tokio::task::JoinSet;

use crate::events::Ending;
use crate::hub::Hub;
use crate::media::{self, Table};
use crate::refusal::{Code, Refusal};
use crate::spec::GroupSpec;
use crate::state::{Edit, Group, Slot, State};

/// A flow takes no more feeds.
const MAX_GROUPS: usize = 4096;

pub(crate) struct Groups {
    hub: Arc<Hub>,
    table: Arc<Table>,
    /// The task of each socket, which ends when it is dropped.
    sockets: BTreeMap<Name, JoinSet<()>>,
}

impl Groups {
    pub(crate) fn new(hub: Arc<Hub>, table: Arc<Table>) -> Self {
        let sockets = BTreeMap::new();
        Self {
            hub,
            table,
            sockets,
        }
    }

    pub(crate) fn serve(&mut self, name: &Name, socket: UdpSocket) -> io::Result<()> {
        socket.set_nonblocking(true)?;
        let task = media::take_floor_control(self.hub.clone(), name.clone(), socket.try_into()?);
        self.sockets.entry(name.clone()).or_default().spawn(task);
        Ok(())
    }

    /// Returns whether the group is new. One that is changed keeps its ports.
    pub(crate) async fn put(&mut self, name: &Name, spec: GroupSpec) -> Result<bool, Refusal> {
        let (hub, bearer) = (self.hub.clone(), spec.bearer.clone());
        let change = hub.change(|state, _| {
            check(state, name, &spec)?;
            let old = state.groups.get(name).cloned();
            let (media_port, floor_port, socket) = match &old {
                Some(old) => (old.media_port, old.floor_port, None),
                None => {
                    let [(media, _), (floor, socket)] = hub.free_ports(state)?;
                    (media, floor, Some(socket))
                }
            };
            let group = Some(Group {
                spec,
                media_port,
                floor_port,
            });
            let edit = (group != old).then(|| Edit::Group(name.clone(), group));
            Ok((edit.into_iter().collect(), (old, socket)))
        });
        let (old, socket) = change.await?;
        let served = socket.map_or(Ok(()), |socket| self.serve(name, socket));
        let outcome = match served {
            Ok(()) => self.table.sync_bearer(&bearer).await,
            Err(error) => Err(Code::Full.because(error)),
        };
        let is_new = old.is_none();
        // A feed that is refused would hold up every change to its bearer's flow.
        if outcome.as_ref().is_err_and(|it| it.code == Code::Full) {
            hub.edit(|_| vec![Edit::Group(name.clone(), old)]).await?;
            (self.sockets).retain(|other, _| !is_new || other != name);
        }
        outcome.map(|()| is_new)
    }

    pub(crate) async fn delete(&mut self, name: &Name) -> Result<(), Refusal> {
        (self.hub).drive(|engine, state, _| engine.release(state, name, Ending::Released));
        let change = self.hub.change(|state, _| {
            state.group(name)?;
            let key = Edit::Key(Slot::Musik(name.clone()), None);
            Ok((vec![Edit::Group(name.clone(), None), key], ()))
        });
        change.await?;
        self.sockets.remove(name);
        // A data plane that is not running has no flows.
        let _ = self.table.sync().await;
        Ok(())
    }
}

fn check(state: &State, name: &Name, spec: &GroupSpec) -> Result<(), Refusal> {
    let bearer = state.bearer(&spec.bearer);
    bearer.map_err(|unknown| Code::Invalid.because(unknown))?;
    Code::Invalid.unless(spec.bit_rate != 0, "bit_rate must not be 0")?;
    let mut others = state.groups.iter().filter(|(other, _)| *other != name);
    let has_room = others.clone().count() < MAX_GROUPS;
    Code::Full.unless(has_room, format_args!("there are {MAX_GROUPS} groups"))?;
    match others.find(|(_, it)| it.spec.id == spec.id && it.spec.bearer == spec.bearer) {
        None => Ok(()),
        Some((twin, _)) => Err(Code::Conflict.because(format!("{twin} has that id and bearer"))),
    }
}
