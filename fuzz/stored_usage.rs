#![no_main]

use tsig_proxy::fuzz::STORED_USAGE;

libfuzzer_sys::fuzz_target!(init: STORED_USAGE.write_seeds(), |input: &[u8]| (STORED_USAGE.check)(input));
