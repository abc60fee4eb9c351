#![no_main]

use vofs::fuzz::MESSAGES;

libfuzzer_sys::fuzz_target!(init: MESSAGES.prepare(), |input: &[u8]| MESSAGES.check(input));
