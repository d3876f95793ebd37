#![no_main]

use tsig_proxy::fuzz::DATAGRAMS;

libfuzzer_sys::fuzz_target!(init: DATAGRAMS.write_seeds(), |input: &[u8]| (DATAGRAMS.check)(input));
