#![no_main]

use tsig_proxy::fuzz::TOKENS;

libfuzzer_sys::fuzz_target!(init: TOKENS.write_seeds(), |input: &[u8]| (TOKENS.check)(input));
