//! A control process from start to stop.

mod handover;
mod life;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use tokio::sync::{mpsc, oneshot, watch};

use crate::attempt::Attempt;
use crate::bmsc::Bmsc;
use crate::config::{BmscConfig, GatewayConfig, InvalidSetting};
use crate::gateway::Gateway;
use crate::ledger::{Carried, Ledger};
use crate::signalling::Signalling;
use crate::snapshot::Tally;
use crate::state::State;
use crate::{Snapshot, StartError};
use life::Life;

/// The section of the configuration file that a control process runs with.
#[derive(Debug, Clone)]
pub enum Settings {
    /// `[control]`
    Bmsc(Box<BmscConfig>),
    /// `[gateway]`
    Gateway(Box<GatewayConfig>),
}

/// What the BM-SC and the gateway each do for as long as they lead.
pub(crate) trait Role: Sized {
    type Row: Carried;

    /// Fits a state that has just been loaded to the configuration.
    fn prepare(_: &Config<Self>, _: &mut State, _: &mut Attempt) {}
    fn new(ledger: Ledger<Self::Row>, signalling: Signalling) -> Self;
    fn parts(&mut self) -> (&mut Ledger<Self::Row>, &Signalling);
    /// Drops the requests that wait, which answers them with "too busy".
    fn into_signalling(self) -> Signalling;
    fn tally(&self) -> Tally;
    /// The ledger has a new configuration.
    fn follow_reload(&mut self) {}
    /// Ends when there may be work. Safe to cancel.
    async fn wait(&mut self);
    async fn work(&mut self);
}

type Config<R> = <<R as Role>::Row as Carried>::Config;
type Reload = (Settings, oneshot::Sender<Result<(), InvalidSetting>>);

/// Gives a running [`Control`] new settings.
#[derive(Debug, Clone)]
pub struct Reloader(mpsc::Sender<Reload>);

impl Reloader {
    /// Reads the certificates again too. After an error, nothing has changed.
    pub async fn reload(&self, settings: Settings) -> Result<(), InvalidSetting> {
        let (sender, verdict) = oneshot::channel();
        let _ = self.0.send((settings, sender)).await;
        // Without a verdict the process is ending, and has no use for settings.
        verdict.await.unwrap_or(Ok(()))
    }
}

/// The control process of a BM-SC or of a gateway.
#[derive(Debug)]
pub struct Control {
    settings: Settings,
    state_dir: PathBuf,
    snapshot: watch::Sender<Snapshot>,
    reloader: Reloader,
    reloads: mpsc::Receiver<Reload>,
}

impl Control {
    /// The local data plane's socket is in `state_dir`, and may appear later.
    pub fn new(settings: Settings, state_dir: &Path) -> Self {
        let (sender, reloads) = mpsc::channel(1);
        Self {
            settings,
            state_dir: state_dir.into(),
            snapshot: watch::Sender::default(),
            reloader: Reloader(sender),
            reloads,
        }
    }

    /// Is kept current while the process runs.
    pub fn snapshot(&self) -> watch::Receiver<Snapshot> {
        self.snapshot.subscribe()
    }

    /// The way to change the settings while it runs.
    pub fn reloader(&self) -> Reloader {
        self.reloader.clone()
    }

    /// Serves until `stop` ends, and then takes leave of the peers. The bearers go on.
    ///
    /// `ready` is told the Diameter addresses bound, first those for TCP, each time that the
    /// process takes the lead. It is told `None` each time that it begins to stand by.
    pub async fn run(
        self,
        stop: impl Future<Output = ()>,
        mut ready: impl FnMut(Option<&[SocketAddr]>),
    ) -> Result<(), StartError> {
        let surroundings = life::Surroundings {
            state_dir: self.state_dir,
            snapshot: self.snapshot,
            reloads: self.reloads,
            stop: std::pin::pin!(stop),
            ready: &mut ready,
        };
        match self.settings {
            Settings::Bmsc(config) => {
                let own = |settings| match settings {
                    Settings::Bmsc(config) => Some(*config),
                    Settings::Gateway(_) => None,
                };
                Life::<Bmsc>::begin(*config, own, surroundings)?.run().await
            }
            Settings::Gateway(config) => {
                let own = |settings| match settings {
                    Settings::Gateway(config) => Some(*config),
                    Settings::Bmsc(_) => None,
                };
                Life::<Gateway>::begin(*config, own, surroundings)?
                    .run()
                    .await
            }
        }
    }
}
