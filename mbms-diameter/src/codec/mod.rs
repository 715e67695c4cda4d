//! Messages and AVPs (RFC 6733 3, 4). Nothing here does I/O, and no input makes it panic.

mod avp;
pub(crate) mod dictionary;
mod fault;
mod message;
mod value;

pub use avp::{Avp, Avps, MAX_NESTING};
pub use fault::{Fault, ResultCode};
pub(crate) use message::HEADER_LEN;
pub use message::{MAX_MESSAGE_LEN, Malformed, Message};
pub use value::{BareAddress, Group, Time};
pub(crate) use value::{Field, Value};
