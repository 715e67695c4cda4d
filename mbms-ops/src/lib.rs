//! What an operator needs beside the media path: logs, metrics, host tuning and capacity planning.

pub mod logging;
pub mod metrics;
pub mod plan;
pub mod rates;
pub mod systemd;
