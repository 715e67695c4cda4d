//! Changes the state, the data planes and the store together, or not at all.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use mbms_api::{Flow, Name, Refusal};

use crate::attempt::Attempt;
use crate::config::Section;
use crate::fleet::{Fleet, Roster, Wanted};
use crate::placement::Placement;
use crate::state::{Load, Millis, Row, State, Table, millis};
use crate::store::{Mandate, Standing, Store, StoreError};

pub(crate) fn now() -> Millis {
    millis(SystemTime::now())
}

/// A name made from our own text, which holds only letters, digits and hyphens.
pub(crate) fn name(text: impl ToString) -> Name {
    text.to_string()
        .try_into()
        .expect("identifiers make valid names")
}

/// Runs work that blocks, such as a call to a store.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        // The process is ending.
        Err(error) if error.is_cancelled() => std::future::pending().await,
        Err(error) => std::panic::resume_unwind(error.into_panic()),
    }
}

/// A record that becomes a flow.
pub(crate) trait Carried: Row {
    type Config: Section;
    /// The name of its table in the data plane.
    const TABLE: &str;

    fn table(state: &State) -> &Table<Self>;
    fn load(state: &State) -> &Load;
    /// Where its media arrives, which says which host carries it.
    fn address(&self) -> IpAddr;
    fn flow_name(&self) -> Name;
    /// `None` while there is nothing to carry.
    fn flow(&self, config: &Self::Config) -> Option<Flow>;
}

/// Why a batch changed nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Failure {
    /// A data plane stopped answering. The batch can be run again.
    Plane,
    Store,
    /// There is no quorum, or another process leads. A commit that was under way may yet count.
    NotLeading,
}

/// A store that blocking tasks can take turns with.
#[derive(Clone)]
pub(crate) struct SharedStore(Arc<Mutex<Box<dyn Store>>>);

impl SharedStore {
    pub(crate) fn new(store: Box<dyn Store>) -> Self {
        Self(Arc::new(Mutex::new(store)))
    }

    pub(crate) async fn with<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut dyn Store) -> T + Send + 'static,
    ) -> T {
        let store = self.0.clone();
        blocking(move || call(&mut **store.lock().unwrap_or_else(PoisonError::into_inner))).await
    }
}

pub(crate) struct Ledger<R: Carried> {
    pub(crate) state: State,
    pub(crate) fleet: Fleet,
    pub(crate) config: Arc<R::Config>,
    pub(crate) mandate: Mandate,
    /// Whether the last commit succeeded.
    pub(crate) is_stored: bool,
    store: SharedStore,
}

impl<R: Carried> Ledger<R> {
    /// Loads the state, and commits what `prepare` makes of it.
    pub(crate) async fn open(
        store: SharedStore,
        config: Arc<R::Config>,
        roster: &Roster,
        prepare: impl FnOnce(&mut State, &mut Attempt),
    ) -> Result<Self, StoreError> {
        let (records, mandate) = store.with(|store| (store.load(), store.mandate())).await;
        let fleet = Fleet::watch(roster, name(R::TABLE), mandate.term());
        let mut state = State::from_records(records?)?;
        let mut attempt = Attempt::new(now(), Placement::default());
        tokio::time::sleep(state.initialise(attempt.now)).await;
        prepare(&mut state, &mut attempt);
        let mut ledger = Self {
            state,
            fleet,
            config,
            mandate,
            is_stored: true,
            store,
        };
        ledger.commit().await?;
        ledger.state.keep();
        Ok(ledger)
    }

    /// Each data plane then gets its table anew, which disturbs no unchanged flow.
    pub(crate) fn reconfigure(&mut self, config: Arc<R::Config>, roster: &Roster) {
        self.config = config;
        self.fleet = Fleet::watch(roster, name(R::TABLE), self.mandate.term());
    }

    pub(crate) fn is_leading(&self) -> bool {
        self.mandate.standing() == Standing::Leading
    }

    /// The addresses in use whose host has stayed down for too long.
    pub(crate) fn lost_addresses(&self) -> Vec<IpAddr> {
        let in_use = R::load(&self.state).addresses();
        in_use
            .filter(|address| self.fleet.overdue(*address) >= 1.0)
            .collect()
    }

    pub(crate) async fn reconcile(&mut self) {
        let wanted = |row: &R| (row.address(), row.flow_name(), row.flow(&self.config));
        let all = || R::table(&self.state).iter().map(wanted);
        self.fleet.reconcile(all).await;
    }

    /// Runs `batch`, perhaps several times; see [`Attempt`].
    ///
    /// Flows are put before the commit, since they can be refused. They are deleted after it, so
    /// that a commit that fails interrupts no bearer.
    pub(crate) async fn transact<T>(
        &mut self,
        mut batch: impl FnMut(&mut State, &mut Attempt) -> T,
    ) -> Result<T, Failure> {
        let mut attempt = Attempt::new(now(), Placement::new(self.fleet.vacancies()));
        loop {
            // Even a refusal could be untrue, if it came from a state that has since changed.
            if !self.is_leading() {
                return Err(Failure::NotLeading);
            }
            let result = batch(&mut self.state, &mut attempt);
            let wanted = self.wanted();
            let mut plan = self.fleet.plan(&wanted);
            let offered = self.fleet.offer(&mut plan).await;
            let failure = match offered.map(|refused| stands(&wanted, refused, &mut attempt)) {
                Err(_) => Some(Failure::Plane),
                Ok(false) => None,
                Ok(true) => match self.commit().await {
                    Ok(()) => {
                        self.state.keep();
                        self.fleet.complete(plan).await;
                        attempt.log.iter().for_each(|line| tracing::info!("{line}"));
                        return Ok(result);
                    }
                    Err(error) => {
                        tracing::error!(%error, "cannot commit; requests that change anything are refused");
                        Some(match error {
                            StoreError::Unavailable(_) => Failure::NotLeading,
                            _ => Failure::Store,
                        })
                    }
                },
            };
            self.state.undo();
            self.fleet.undo(plan).await;
            failure.map_or(Ok(()), Err)?;
            attempt.rewind();
        }
    }

    /// The flows of the changed rows. A name that has moved to another host comes twice.
    fn wanted(&self) -> Vec<Wanted> {
        let changed = R::table(&self.state).changed().flat_map(|(was, is)| {
            let left = was.filter(|was| is.is_none_or(|is| is.address() != was.address()));
            let left = left.map(|row| (row.address(), row.flow_name(), None));
            left.into_iter()
                .chain(is.map(|row| (row.address(), row.flow_name(), row.flow(&self.config))))
        });
        changed.collect()
    }

    async fn commit(&mut self) -> Result<(), StoreError> {
        let changes = self.state.changes()?;
        if changes.is_empty() {
            return Ok(());
        }
        let outcome = self.store.with(move |store| store.commit(&changes)).await;
        self.is_stored = outcome.is_ok();
        outcome
    }
}

/// Tells the attempt of the refusals, and says whether the batch can stand as it is.
fn stands(wanted: &[Wanted], refused: BTreeMap<Name, Refusal>, attempt: &mut Attempt) -> bool {
    let mut stands = true;
    for (address, name, flow) in wanted {
        if let Some((flow, reason)) = flow.as_ref().zip(refused.get(name)) {
            tracing::warn!(flow = %name, %reason, "the data plane refused a flow");
            stands &= !attempt.learn(
                name,
                (*address, flow.input.address.port()).into(),
                reason.clone(),
            );
        }
    }
    stands
}
