#![no_main]

use fieldbridge_fuzz::{Wire, decode};

libfuzzer_sys::fuzz_target!(|input: &[u8]| decode(Wire::Xmlda, input));
