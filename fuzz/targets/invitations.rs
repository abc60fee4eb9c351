#![no_main]

use vofs::fuzz::INVITATIONS;

libfuzzer_sys::fuzz_target!(init: INVITATIONS.prepare(), |input: &[u8]| INVITATIONS.check(input));
