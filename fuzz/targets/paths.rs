#![no_main]

use vofs::fuzz::PATHS;

libfuzzer_sys::fuzz_target!(init: PATHS.prepare(), |input: &[u8]| PATHS.check(input));
