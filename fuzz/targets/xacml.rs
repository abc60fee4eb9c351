#![no_main]

use vofs::fuzz::XACML;

libfuzzer_sys::fuzz_target!(init: XACML.prepare(), |input: &[u8]| XACML.check(input));
