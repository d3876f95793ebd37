#![no_main]

use tsig_proxy::fuzz::RECORDS;

libfuzzer_sys::fuzz_target!(init: RECORDS.write_seeds(), |input: &[u8]| (RECORDS.check)(input));
