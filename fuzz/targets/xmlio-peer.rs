#![no_main]

use fieldbridge_fuzz::peers;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    peers::compare_xml(&String::from_utf8_lossy(input));
});
