//! The decompressor, on any input: `cargo fuzz run decompress`.

#![no_main]

mod checks;

libfuzzer_sys::fuzz_target!(|input: &[u8]| checks::decompress(input));
