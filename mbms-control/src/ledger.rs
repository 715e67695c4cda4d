//! Changes the state, the data plane and the store together, or not at all.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use mbms_api::{ClientError, Flow, Name};
use mbms_diameter::node::Throttle;

use crate::attempt::Attempt;
use crate::plane::{Edits, Plane};
use crate::state::{Millis, Row, State, Table, millis};
use crate::store::{Sqlite, Store, StoreError};

pub(crate) fn now() -> Millis {
    millis(SystemTime::now())
}

/// A name made from our own text, which holds only letters, digits and hyphens.
pub(crate) fn name(text: impl ToString) -> Name {
    text.to_string()
        .try_into()
        .expect("identifiers make valid names")
}

/// A record that becomes a flow.
pub(crate) trait Carried: Row {
    type Config;
    /// The name of the role's database.
    const ROLE: &str;
    /// The name of its table in the data plane.
    const TABLE: &str;

    fn table(state: &State) -> &Table<Self>;
    fn flow_name(&self) -> Name;
    /// `None` while there is nothing to carry.
    fn flow(&self, config: &Self::Config) -> Option<Flow>;
}

/// Why a batch changed nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Failure {
    /// The data plane stopped answering. The batch can be run again.
    Plane,
    Store,
}

pub(crate) struct Ledger<R: Carried> {
    pub(crate) state: State,
    pub(crate) plane: Plane,
    config: Arc<R::Config>,
    store: Arc<Mutex<Box<dyn Store>>>,
    errors: Throttle,
}

impl<R: Carried> Ledger<R> {
    /// Loads the state, and commits what `prepare` makes of it.
    pub(crate) fn open(
        state_dir: &Path,
        config: Arc<R::Config>,
        prepare: impl FnOnce(&mut State, &mut Attempt),
    ) -> Result<Self, StoreError> {
        let mut store: Box<dyn Store> = Box::new(Sqlite::open(state_dir, R::ROLE)?);
        let mut state = State::from_records(store.load()?)?;
        let mut attempt = Attempt::new(now());
        std::thread::sleep(state.initialise(attempt.now));
        prepare(&mut state, &mut attempt);
        store.commit(&state.changes()?)?;
        state.keep();
        let plane = Plane::watch(state_dir, name(R::TABLE));
        Ok(Self {
            state,
            plane,
            config,
            store: Arc::new(Mutex::new(store)),
            errors: Throttle::default(),
        })
    }

    /// Gives the data plane the whole table, if it is a new one or has fallen behind.
    pub(crate) async fn reconcile(&mut self) {
        if self.plane.needs_table() {
            let rows = R::table(&self.state).iter();
            let flows = rows.filter_map(|row| Some((row.flow_name(), row.flow(&self.config)?)));
            self.plane.replace(flows.collect()).await;
        }
    }

    /// Runs `batch`, perhaps several times; see [`Attempt`].
    ///
    /// Flows are put before the commit, since they can be refused. They are deleted after it, so
    /// that a commit that fails interrupts no bearer.
    pub(crate) async fn transact<T>(
        &mut self,
        mut batch: impl FnMut(&mut State, &mut Attempt) -> T,
    ) -> Result<T, Failure> {
        let mut attempt = Attempt::new(now());
        attempt.plane_down = !self.plane.is_up();
        loop {
            let result = batch(&mut self.state, &mut attempt);
            let (puts, mut deletes) = self.edits();
            if attempt.plane_down && !(puts.is_empty() && deletes.is_empty()) {
                self.plane.fall_behind();
                deletes.clear();
            }
            let mut undo = Edits::new();
            let failure = match self
                .offer(puts, &mut deletes, &mut undo, &mut attempt)
                .await
            {
                Err(_) => Some(Failure::Plane),
                Ok(false) => None,
                Ok(true) if self.commit().await => {
                    self.state.keep();
                    self.plane.enforce(deletes).await;
                    attempt.log.iter().for_each(|line| tracing::info!("{line}"));
                    return Ok(result);
                }
                Ok(true) => Some(Failure::Store),
            };
            self.state.undo();
            if failure != Some(Failure::Plane) {
                self.plane.enforce(undo).await;
            }
            failure.map_or(Ok(()), Err)?;
            attempt.rewind();
        }
    }

    /// The flows to put, and the flows to delete.
    fn edits(&self) -> (Edits, Edits) {
        let changed = R::table(&self.state).changed();
        let edits = changed.filter_map(|(was, is)| {
            Some((
                is.or(was)?.flow_name(),
                is.and_then(|row| row.flow(&self.config)),
            ))
        });
        edits
            .filter(|(name, flow)| !self.plane.holds(name, flow.as_ref()))
            .partition(|(_, flow)| flow.is_some())
    }

    /// Puts the flows, and tells whether the batch can stand as it is.
    async fn offer(
        &mut self,
        puts: Edits,
        deletes: &mut Edits,
        undo: &mut Edits,
        attempt: &mut Attempt,
    ) -> Result<bool, ClientError> {
        if attempt.plane_down {
            return Ok(true);
        }
        let mut refused = self.plane.edit(puts.clone(), undo).await?;
        if !refused.is_empty() && !deletes.is_empty() {
            // The flows on their way out may hold the room that the new ones need.
            let mut edits = std::mem::take(deletes);
            edits.extend(puts.clone());
            refused = self.plane.edit(edits, undo).await?;
        }
        let ports: BTreeMap<_, _> = puts
            .iter()
            .filter_map(|(name, flow)| Some((name, flow.as_ref()?.input.address.port())))
            .collect();
        let (any, mut stands) = (!refused.is_empty(), true);
        for (flow, reason) in refused {
            if self.errors.allows() {
                tracing::warn!(%flow, %reason, "the data plane refused a flow");
            }
            stands &= !attempt.learn(&flow, ports.get(&flow).copied().unwrap_or_default(), reason);
        }
        if any && stands {
            self.plane.retry_later();
        }
        Ok(stands)
    }

    async fn commit(&mut self) -> bool {
        let store = self.store.clone();
        let outcome = match self.state.changes() {
            Ok(changes) if changes.is_empty() => Ok(()),
            Ok(changes) => {
                let write = move || {
                    store
                        .lock()
                        .unwrap_or_else(PoisonError::into_inner)
                        .commit(&changes)
                };
                let joined = tokio::task::spawn_blocking(write).await;
                joined.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
            }
            Err(error) => Err(error),
        };
        if let Err(error) = &outcome
            && self.errors.allows()
        {
            tracing::error!(%error, "cannot commit; requests that change anything are refused");
        }
        outcome.is_ok()
    }
}
