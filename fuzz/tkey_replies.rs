#![no_main]

use tsig_proxy::fuzz::TKEY_REPLIES;

libfuzzer_sys::fuzz_target!(init: TKEY_REPLIES.write_seeds(), |input: &[u8]| (TKEY_REPLIES.check)(input));
