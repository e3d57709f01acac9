//! Commands, replies, MODE E headers, delta frames, markers, listings, addresses and store paths.

#![no_main]

mod corpus;
#[path = "../../tests/e2e/parsers/wire.rs"]
mod wire;

libfuzzer_sys::fuzz_target!(init: corpus::seed("wire", wire::samples()), |input: &[u8]| wire::check(input));
