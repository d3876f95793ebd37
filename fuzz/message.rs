#![no_main]

use tsig_proxy::fuzz::MESSAGE;

libfuzzer_sys::fuzz_target!(init: MESSAGE.write_seeds(), |input: &[u8]| (MESSAGE.check)(input));
