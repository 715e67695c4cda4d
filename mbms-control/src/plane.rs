//! Keeps one table of a data plane equal to what the state calls for.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use mbms_api::{Changes, Client, ClientError, Flow, Instance, Name, Refusal};
use tokio::sync::watch;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const POLL_TIMEOUT: Duration = Duration::from_secs(3);
/// The wait before flows that were refused are offered again.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// Flows to put, or with `None` to delete.
pub type Edits = BTreeMap<Name, Option<Flow>>;

/// For how long the polls have found something amiss. A pause of this process does not count.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Outage {
    pub(crate) silent: Duration,
    /// Silent, or standing by.
    pub(crate) idle: Duration,
}

/// One table of one data plane, and what it is known to hold.
pub struct Plane {
    client: Client,
    table: Name,
    /// The run of the data plane that answers, if one does.
    running: watch::Receiver<Option<Instance>>,
    outage: Arc<Mutex<Outage>>,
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
        Self::follow(client, table, None)
    }

    /// Writes are fenced by `term`, if there is one.
    pub(crate) fn follow(client: Client, table: Name, term: Option<u64>) -> Self {
        let client = term.into_iter().fold(client, Client::fenced);
        let (sender, running) = watch::channel(None);
        let outage = Arc::<Mutex<Outage>>::default();
        tokio::spawn(poll(client.clone(), sender, outage.clone()));
        Self {
            client,
            table,
            running,
            outage,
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
        self.programmed.is_some() && self.run() == self.programmed
    }

    fn run(&self) -> Option<String> {
        Some(self.running.borrow().as_ref()?.id.clone())
    }

    pub(crate) fn place(&self) -> &str {
        self.client.place()
    }

    pub(crate) fn outage(&self) -> Outage {
        *self.outage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn is_standing_by(&self) -> bool {
        (self.running.borrow().as_ref()).is_some_and(|run| run.standing_by)
    }

    pub(crate) fn max_flows(&self) -> Option<usize> {
        Some(self.running.borrow().as_ref()?.max_flows)
    }

    pub(crate) fn term_of(&self, table: &Name) -> Option<u64> {
        self.running.borrow().as_ref()?.terms.get(table).copied()
    }

    /// Gives up on a call as soon as the polls go unanswered, since it holds up the other hosts.
    async fn attend<T>(
        &self,
        call: impl Future<Output = Result<T, ClientError>>,
    ) -> Result<T, ClientError> {
        let mut running = self.running.clone();
        tokio::select! {
            biased;
            outcome = call => outcome,
            _ = running.wait_for(Option::is_none) => Err(ClientError::Unreachable {
                place: self.place().into(),
                cause: "it has stopped answering".into(),
            }),
        }
    }

    /// Whether it is time for [`Self::replace`].
    pub fn needs_table(&self) -> bool {
        let Some(running) = self.run() else {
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
        let instance = self.run();
        let (was_up, was_retry) = (self.is_up(), self.retry_at.take().is_some());
        self.programmed = None;
        let outcome = match self.attend(self.client.replace(&self.table, &flows)).await {
            Ok(outcome) => outcome,
            Err(error) => {
                self.failed = instance.map(|run| (run, Instant::now()));
                return tracing::warn!(%error, "cannot program the data plane");
            }
        };
        flows.retain(|name, _| !outcome.refused.contains_key(name));
        match outcome.refused.first_key_value() {
            None => tracing::info!(
                place = self.place(),
                flows = flows.len(),
                "programmed the data plane"
            ),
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
            .attend(self.client.change(&self.table, &changes))
            .await
            .inspect_err(|error| {
                tracing::warn!(%error, "cannot program the data plane");
                let run = self.programmed.take();
                // Trying again at once would only be refused again.
                if matches!(error, ClientError::Refused(_)) {
                    self.failed = run.map(|run| (run, Instant::now()));
                }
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
        if !self.is_up() && !edits.is_empty() {
            self.fall_behind();
        } else if self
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

async fn poll(
    client: Client,
    running: watch::Sender<Option<Instance>>,
    outage: Arc<Mutex<Outage>>,
) {
    // Before the first answer, a data plane may simply be starting.
    let mut complain_at = Some(Instant::now() + POLL_TIMEOUT);
    let mut last_poll = Instant::now();
    while !running.is_closed() {
        let answer = match tokio::time::timeout(POLL_TIMEOUT, client.instance()).await {
            Ok(answer) => answer.map_err(|error| error.to_string()),
            Err(_) => Err(format!("no answer from {} in time", client.place())),
        };
        match &answer {
            Ok(_) => complain_at = Some(Instant::now()),
            Err(error)
                if complain_at
                    .take_if(|time| *time <= Instant::now())
                    .is_some() =>
            {
                tracing::warn!(error, "the data plane does not answer");
            }
            Err(_) => {}
        }
        let instance = answer.ok();
        let step = std::mem::replace(&mut last_poll, Instant::now()).elapsed();
        let lengthen = |time: Duration, goes_on| match goes_on {
            true => time + step.min(POLL_TIMEOUT + POLL_INTERVAL),
            false => Duration::ZERO,
        };
        {
            let mut outage = outage.lock().unwrap_or_else(PoisonError::into_inner);
            outage.silent = lengthen(outage.silent, instance.is_none());
            outage.idle = lengthen(
                outage.idle,
                instance.as_ref().is_none_or(|run| run.standing_by),
            );
        }
        if *running.borrow() != instance {
            running.send_replace(instance);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
