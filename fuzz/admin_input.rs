#![no_main]

use tsig_proxy::fuzz::ADMIN_INPUT;

libfuzzer_sys::fuzz_target!(init: ADMIN_INPUT.write_seeds(), |input: &[u8]| (ADMIN_INPUT.check)(input));
