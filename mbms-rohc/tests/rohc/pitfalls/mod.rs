//! Traffic that has broken other implementations, or that the RFCs leave easy to get wrong.

mod contexts;
mod fields;
mod timing;
