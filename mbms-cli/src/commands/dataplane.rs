//! `mbms dataplane`

use crate::config;
use crate::process::{self, ServiceArgs};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    service: ServiceArgs,
}

pub(crate) fn run(Args { service }: Args) -> anyhow::Result<()> {
    let settings = config::load(&service.config)?.dataplane;
    let state_dir = service.state.create()?;
    process::block_on(async {
        mbms_dataplane::run(&settings, &state_dir, process::termination()?).await
    })
}
