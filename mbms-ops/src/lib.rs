//! What an operator needs beside the media path: logs, metrics, traces, host tuning and capacity planning.

pub mod logging;
pub mod metrics;
pub mod plan;
pub mod rates;
pub mod systemd;
pub mod tap;
pub mod tune;
