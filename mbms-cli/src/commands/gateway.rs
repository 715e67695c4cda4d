//! `mbms gateway`

use mbms_control::Settings;
use mbms_control::config::GatewayConfig;

use super::control::serve;
use crate::config;
use crate::process::ServiceArgs;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    service: ServiceArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    serve(mbms_ops::metrics::Process::Gateway, &args.service, |path| {
        let mut file = config::load_with(path, |file| {
            file.gateway.iter().try_for_each(GatewayConfig::check_files)
        })?;
        let section = file.gateway.take().map(Box::new);
        Ok((section.map(Settings::Gateway), file))
    })
}
