//! An application server that keeps activating bearers, at whichever control process answers.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mbms_diameter::mb2c::{BearerRequest, Client, ClientError, ClientOptions, Gar, RohcRequest};
use mbms_diameter::{FilterRule, Qos, ServiceArea, Tmgi};
use tokio::runtime::Runtime;

use super::Cluster;
use super::talk::GROUP;
use crate::wait_until;

const CONNECTIONS: usize = 2;
const PAUSE: Duration = Duration::from_millis(100);
/// After this it tries the other control process.
const TIMEOUT: Duration = Duration::from_millis(700);

/// A bearer that was acknowledged.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Grant {
    /// Its TMGI, which was allocated for it.
    pub tmgi: Tmgi,
    /// Where its packets go.
    pub mb2u: SocketAddr,
    /// The Restart-Counter of the answer.
    pub restart_counter: Option<u32>,
    /// Which control process answered.
    pub control: usize,
    /// When the request was sent.
    pub asked: Instant,
    /// When the answer came.
    pub answered: Instant,
}

#[derive(Debug, Default)]
struct Log {
    grants: Vec<Grant>,
    /// The Result-Code, in words, of each answer that was an error.
    errors: Vec<String>,
}

/// The requests go on until this is dropped.
#[derive(Debug)]
pub struct Requests {
    log: Arc<Mutex<Log>>,
    _runtime: Runtime,
}

fn lock(log: &Mutex<Log>) -> MutexGuard<'_, Log> {
    log.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Requests {
    /// Activates up to 20 bearers a second, with ROHC.
    pub fn start(cluster: &Cluster) -> Result<Self> {
        let area = ServiceArea::new(vec![1]).context("no service area")?;
        let mut request = BearerRequest::start(Qos::new(65, 1_000_000), area);
        request
            .rohc
            .push(RohcRequest::new(1, [FilterRule::udp_to(GROUP)]));
        let mut gar = Gar::default();
        gar.bearers.push(request);
        let build = || {
            tokio::runtime::Builder::new_multi_thread()
                .worker_threads(1)
                .enable_all()
                .build()
        };
        let (runtime, log) = (
            cluster.server.namespace.run(build)?,
            Arc::<Mutex<Log>>::default(),
        );
        for _ in 0..CONNECTIONS {
            let (addresses, gar, log) = (cluster.diameter_addresses(), gar.clone(), log.clone());
            runtime.spawn(async move {
                for control in (0..addresses.len()).cycle() {
                    if let Err(ClientError::Fault(fault)) =
                        activate(control, addresses[control], &gar, &log).await
                    {
                        lock(&log).errors.push(fault.code.to_string());
                    }
                    tokio::time::sleep(PAUSE / 4).await;
                }
            });
        }
        Ok(Self {
            log,
            _runtime: runtime,
        })
    }

    /// The bearers so far.
    pub fn grants(&self) -> Vec<Grant> {
        lock(&self.log).grants.clone()
    }

    /// The result codes of the errors since the last call.
    pub fn take_errors(&self) -> Vec<String> {
        std::mem::take(&mut lock(&self.log).errors)
    }

    /// Waits for a bearer for which `wanted` holds.
    pub fn wait_for(&self, wanted: impl Fn(&Grant) -> bool) -> Result<Grant> {
        let find = || {
            lock(&self.log)
                .grants
                .iter()
                .find(|grant| wanted(grant))
                .cloned()
        };
        wait_until("a bearer to be granted", find)
    }
}

/// Goes on until a request fails as a whole.
async fn activate(
    control: usize,
    address: SocketAddr,
    gar: &Gar,
    log: &Mutex<Log>,
) -> Result<(), ClientError> {
    let mut options = ClientOptions::new(address, "as.example.org", "example.org");
    options.timeout = TIMEOUT;
    let client = Client::connect(options).await?;
    loop {
        let asked = Instant::now();
        let gaa = client.request(gar.clone()).await?;
        let grant = gaa.bearers.first().and_then(|response| {
            Some(Grant {
                tmgi: response.tmgi?,
                mb2u: (
                    *response.addresses.first()?,
                    response.port?.try_into().ok()?,
                )
                    .into(),
                restart_counter: gaa.restart_counter,
                answered: Instant::now(),
                control,
                asked,
            })
        });
        lock(log).grants.extend(grant);
        tokio::time::sleep(PAUSE).await;
    }
}
