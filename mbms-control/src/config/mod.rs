//! The `[control]` and `[gateway]` sections of the configuration file, as `docs/configuration.md`
//! describes them.

mod bmsc;
mod check;
mod diameter;
mod gateway;
mod media;
mod policy;
mod units;

pub use bmsc::BmscConfig;
pub(crate) use bmsc::{Route, Sgmb};
pub use check::{At, Checked, InvalidSetting};
pub(crate) use diameter::{Diameter, Party};
pub use gateway::GatewayConfig;
pub(crate) use media::Ports;
pub(crate) use policy::{AreaConfig, RohcVersion, Server};
pub use units::{BitRate, InvalidBitRate, Prefix, Span, Span16};
