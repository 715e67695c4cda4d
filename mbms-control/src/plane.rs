//! Keeps one table of a data plane equal to what the state calls for.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use mbms_api::{Changes, Client, ClientError, Flow, Name, Refusal};
use tokio::sync::watch;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const POLL_TIMEOUT: Duration = Duration::from_secs(3);
/// The wait before flows that were refused are offered again.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// Flows to put, or with `None` to delete.
pub type Edits = BTreeMap<Name, Option<Flow>>;

/// One table of one data plane, and what it is known to hold.
pub struct Plane {
    client: Client,
    table: Name,
    /// The run of the data plane that answers, if one does.
    running: watch::Receiver<Option<String>>,
    /// The run whose table is known to equal `held`.
    programmed: Option<String>,
    held: BTreeMap<Name, Flow>,
    retry_at: Option<Instant>,
    /// The run that failed to take the table, and when.
    failed: Option<(String, Instant)>,
}

impl Plane {
    /// Follows the data plane of this state directory. Needs a runtime.
    pub fn watch(state_dir: &Path, table: Name) -> Self {
        let client = Client::new(state_dir.join(mbms_api::SOCKET_NAME));
        let (sender, running) = watch::channel(None);
        tokio::spawn(poll(client.clone(), sender));
        Self {
            client,
            table,
            running,
            programmed: None,
            held: BTreeMap::new(),
            retry_at: None,
            failed: None,
        }
    }

    /// Ends when the data plane has started or stopped.
    pub async fn changed(&mut self) {
        if self.running.changed().await.is_err() {
            std::future::pending().await
        }
    }

    /// Whether the data plane runs, and has been given the table.
    pub fn is_up(&self) -> bool {
        self.programmed.is_some() && *self.running.borrow() == self.programmed
    }

    /// Whether it is time for [`Self::replace`].
    pub fn needs_table(&self) -> bool {
        let Some(running) = self.running.borrow().clone() else {
            return false;
        };
        let failed = self
            .failed
            .as_ref()
            .is_some_and(|(run, time)| *run == running && time.elapsed() < RETRY_INTERVAL);
        !failed && (!self.is_up() || self.retry_at.is_some_and(|time| time <= Instant::now()))
    }

    /// Whether the table has this flow, or with `None` none of that name.
    pub fn holds(&self, name: &Name, flow: Option<&Flow>) -> bool {
        self.held.get(name) == flow
    }

    pub(crate) fn retry_later(&mut self) {
        self.retry_at = Some(Instant::now() + RETRY_INTERVAL);
    }

    /// Makes the table hold these flows and no others.
    pub async fn replace(&mut self, mut flows: BTreeMap<Name, Flow>) {
        let instance = self.running.borrow().clone();
        let (was_up, was_retry) = (self.is_up(), self.retry_at.take().is_some());
        self.programmed = None;
        let outcome = match self.client.replace(&self.table, &flows).await {
            Ok(outcome) => outcome,
            Err(error) => {
                self.failed = instance.map(|run| (run, Instant::now()));
                return tracing::warn!(%error, "cannot program the data plane");
            }
        };
        flows.retain(|name, _| !outcome.refused.contains_key(name));
        match outcome.refused.first_key_value() {
            None => tracing::info!(flows = flows.len(), "programmed the data plane"),
            Some((flow, reason)) => {
                if !(was_up && was_retry) {
                    let refused = outcome.refused.len();
                    tracing::error!(refused, %flow, %reason, "the data plane refuses flows; they are offered again until it takes them");
                }
                self.retry_later();
            }
        }
        (self.programmed, self.held) = (instance, flows);
    }

    /// Carries out `edits`, gives the refusals, and adds to `undo` what would take them back.
    pub async fn edit(
        &mut self,
        edits: Edits,
        undo: &mut Edits,
    ) -> Result<BTreeMap<Name, Refusal>, ClientError> {
        if edits.is_empty() {
            return Ok(BTreeMap::new());
        }
        let mut changes = Changes::default();
        for (name, flow) in &edits {
            match flow {
                Some(flow) => drop(changes.put.insert(name.clone(), flow.clone())),
                None => changes.delete.push(name.clone()),
            }
        }
        let outcome = self
            .client
            .change(&self.table, &changes)
            .await
            .inspect_err(|error| {
                tracing::warn!(%error, "cannot program the data plane");
                self.programmed = None;
            })?;
        for (name, flow) in edits
            .into_iter()
            .filter(|(name, _)| !outcome.refused.contains_key(name))
        {
            let was = match flow {
                Some(flow) => self.held.insert(name.clone(), flow),
                None => self.held.remove(&name),
            };
            undo.entry(name).or_insert(was);
        }
        Ok(outcome.refused)
    }

    /// Carries out edits that cannot be given up. What fails is mended by replacing the table.
    pub(crate) async fn enforce(&mut self, edits: Edits) {
        if self
            .edit(edits, &mut Edits::new())
            .await
            .is_ok_and(|refused| !refused.is_empty())
        {
            self.retry_later();
        }
    }

    /// The table has to be replaced, since changes were made while it could not follow.
    pub(crate) fn fall_behind(&mut self) {
        self.programmed = None;
    }
}

async fn poll(client: Client, running: watch::Sender<Option<String>>) {
    while !running.is_closed() {
        let answer = tokio::time::timeout(POLL_TIMEOUT, client.instance()).await;
        let instance = answer.ok().and_then(Result::ok).map(|run| run.id);
        if *running.borrow() != instance {
            if instance.is_none() {
                tracing::warn!(place = client.place(), "the data plane does not answer");
            }
            running.send_replace(instance);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
