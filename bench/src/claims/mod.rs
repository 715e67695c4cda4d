//! What the data plane promises an operator besides speed, measured on the real process.

mod idle;
mod restart;
mod scale;
mod soak;

pub(crate) use self::idle::rows as idle;
pub(crate) use self::restart::rows as restart;
pub(crate) use self::scale::rows as scale;
pub(crate) use self::soak::rows as soak;
