#![no_main]

use tsig_proxy::fuzz::STORED_KEYS;

libfuzzer_sys::fuzz_target!(init: STORED_KEYS.write_seeds(), |input: &[u8]| (STORED_KEYS.check)(input));
