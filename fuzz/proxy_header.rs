#![no_main]

use tsig_proxy::fuzz::PROXY_HEADER;

libfuzzer_sys::fuzz_target!(init: PROXY_HEADER.write_seeds(), |input: &[u8]| (PROXY_HEADER.check)(input));
