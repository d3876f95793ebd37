#![no_main]

use tsig_proxy::fuzz::KEY_FILES;

libfuzzer_sys::fuzz_target!(init: KEY_FILES.write_seeds(), |input: &[u8]| (KEY_FILES.check)(input));
