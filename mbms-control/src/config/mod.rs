//! The `[control]` and `[gateway]` sections of the configuration file, as `docs/configuration.md`
//! describes them.

mod bmsc;
mod check;
mod cluster;
mod diameter;
mod gateway;
mod media;
mod policy;
mod route;
mod section;
mod units;

pub use bmsc::BmscConfig;
pub use check::{At, Checked, InvalidSetting};
pub(crate) use cluster::{Dataplanes, EtcdConfig, HostConfig};
pub(crate) use diameter::{Diameter, Party};
pub use gateway::GatewayConfig;
pub(crate) use media::Ports;
pub(crate) use policy::{AreaConfig, RohcVersion, Server};
pub(crate) use route::{Route, Sgmb};
pub(crate) use section::{Credentials, Section};
pub use units::{BitRate, InvalidBitRate, Prefix, Span, Span16};
