//! The `[control]` and `[gateway]` sections of the configuration file, as `docs/configuration.md`
//! describes them.

mod bmsc;
mod check;
mod diameter;
mod gateway;
mod media;
mod units;

pub use bmsc::BmscConfig;
pub(crate) use bmsc::{AreaConfig, RohcVersion, Route, Server, Sgmb};
pub use check::InvalidSetting;
pub(crate) use diameter::{Diameter, Party};
pub use gateway::GatewayConfig;
pub(crate) use media::Ports;
pub use units::{BitRate, InvalidBitRate};
