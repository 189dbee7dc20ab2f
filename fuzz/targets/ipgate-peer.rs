#![no_main]

use fieldbridge_fuzz::peers;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = String::from_utf8_lossy(input);
    peers::compare_json_syntax(&text);
    peers::compare_json_values(&text);
});
