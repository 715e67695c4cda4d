//! `mbms dataplane`

use std::path::Path;

use mbms_api::Client;
use mbms_ops::metrics::{Dataplane, Process};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::process::{self, ServiceArgs};
use crate::{config, logging};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    service: ServiceArgs,
}

pub(crate) fn run(Args { service }: Args) -> anyhow::Result<()> {
    let file = config::load(&service.config)?;
    logging::apply(&file.log);
    let state_dir = service.state.create()?;
    let client = Client::new(state_dir.join(mbms_api::SOCKET_NAME));
    process::block_on(async {
        let (stop, hangups) = (process::termination()?, signal(SignalKind::hangup())?);
        let mut endpoint = Ok(None);
        let once_ready = async {
            let source = Dataplane::new(client, &file.metrics);
            endpoint =
                process::observe(Process::Dataplane, &file.metrics, &state_dir, source).map(Some);
            if endpoint.is_ok() {
                tokio::select! {
                    () = stop => {}
                    () = reload(hangups, &service.config, &file.dataplane) => {}
                }
            }
        };
        mbms_dataplane::run(&file.dataplane, &state_dir, once_ready).await?;
        endpoint.map(drop)
    })
}

async fn reload(mut hangups: Signal, path: &Path, running: &mbms_dataplane::Config) {
    while hangups.recv().await.is_some() {
        match config::load(path) {
            Ok(file) => {
                logging::apply(&file.log);
                tracing::info!("reloaded the configuration");
                if file.dataplane != *running {
                    tracing::warn!("the changes to [dataplane] take effect at the next start");
                }
            }
            Err(error) => tracing::error!("keeping the old configuration: {error:#}"),
        }
    }
}
