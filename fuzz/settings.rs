#![no_main]

use tsig_proxy::fuzz::SETTINGS;

libfuzzer_sys::fuzz_target!(init: SETTINGS.write_seeds(), |input: &[u8]| (SETTINGS.check)(input));
