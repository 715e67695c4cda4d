//! The library as its users see it.

mod captures;
#[path = "../../fuzz/fuzz_targets/checks.rs"]
mod checks;
mod interop;
mod pitfalls;
mod properties;
mod rfc3095;
mod support;
