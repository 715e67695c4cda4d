//! `mbms gateway`

use anyhow::Context;
use mbms_control::Gateway;
use mbms_control::config::GatewayConfig;

use super::control::{announce, catch_signals};
use crate::config;
use crate::process::{self, ServiceArgs};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    service: ServiceArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let path = &args.service.config;
    let file = config::load_with(path, |file| {
        file.gateway.iter().try_for_each(GatewayConfig::check_files)
    })?;
    crate::logging::apply(&file.log);
    let settings = file
        .gateway
        .with_context(|| format!("{} has no [gateway] section", path.display()))?;
    process::block_on(async {
        let stop = catch_signals()?;
        let gateway = Gateway::start(settings, &args.service.state.create()?)?;
        announce("gateway", gateway.listening());
        gateway.run(stop).await;
        Ok(())
    })
}
