#![no_main]

use tsig_proxy::fuzz::IN_PLACE;

libfuzzer_sys::fuzz_target!(init: IN_PLACE.write_seeds(), |input: &[u8]| (IN_PLACE.check)(input));
