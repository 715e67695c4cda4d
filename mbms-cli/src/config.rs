//! Reads the configuration file. Every process checks all of it.

use std::path::Path;

use mbms_config::Source;
use mbms_control::config::{BmscConfig, GatewayConfig, InvalidSetting};
use serde::Deserialize;

/// The sections of the file, one for each process.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct File {
    #[serde(default)]
    pub(crate) dataplane: mbms_dataplane::Config,
    pub(crate) control: Option<BmscConfig>,
    pub(crate) gateway: Option<GatewayConfig>,
    pub(crate) participating: Option<mbms_participating::Config>,
    #[serde(default)]
    pub(crate) log: mbms_ops::logging::Config,
    #[serde(default)]
    pub(crate) metrics: mbms_ops::metrics::Config,
}

/// Opens no other file, since a process may lack the right to read another's key.
pub(crate) fn load(path: &Path) -> anyhow::Result<File> {
    load_with(path, |_| Ok(()))
}

/// As [`load`], with a further check whose error is placed in the file too.
pub(crate) fn load_with(
    path: &Path,
    check: impl FnOnce(&File) -> Result<(), InvalidSetting>,
) -> anyhow::Result<File> {
    let source = Source::read(path)?;
    let mut file: File = source.parse()?;
    let blame = |invalid: InvalidSetting| source.blame(&invalid.key, invalid.problem);
    let base = path.parent().unwrap_or(Path::new(""));
    file.dataplane
        .validate()
        .map_err(|invalid| source.blame(&format!("dataplane.{}", invalid.key), invalid.problem))?;
    (file.metrics.validate())
        .map_err(|(key, problem)| source.blame(&format!("metrics.{key}"), problem))?;
    if let Some(api) = &mut file.dataplane.api {
        api.tls.resolve_paths(base);
    }
    if let Some(control) = &mut file.control {
        control.resolve_paths(base);
        control.validate().map_err(blame)?;
    }
    if let Some(gateway) = &mut file.gateway {
        gateway.resolve_paths(base);
        gateway.validate().map_err(blame)?;
    }
    if let Some(participating) = &mut file.participating {
        participating.resolve_paths(base);
        participating.validate().map_err(blame)?;
    }
    check(&file).map_err(blame)?;
    Ok(file)
}
