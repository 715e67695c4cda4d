//! The codec and the filter rules, on any input: `cargo fuzz run diameter`.

#![no_main]

mod checks;

libfuzzer_sys::fuzz_target!(|octets: &[u8]| {
    checks::codec(octets);
    checks::filter(&String::from_utf8_lossy(octets));
});
