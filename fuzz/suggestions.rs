#![no_main]

use tsig_proxy::fuzz::SUGGESTIONS;

libfuzzer_sys::fuzz_target!(init: SUGGESTIONS.write_seeds(), |input: &[u8]| (SUGGESTIONS.check)(input));
