#![no_main]

use tsig_proxy::fuzz::PROXY;

libfuzzer_sys::fuzz_target!(init: PROXY.write_seeds(), |input: &[u8]| (PROXY.check)(input));
