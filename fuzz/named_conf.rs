#![no_main]

use tsig_proxy::fuzz::NAMED_CONF;

libfuzzer_sys::fuzz_target!(init: NAMED_CONF.write_seeds(), |input: &[u8]| (NAMED_CONF.check)(input));
