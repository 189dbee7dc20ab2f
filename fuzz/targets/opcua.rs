#![no_main]

use fieldbridge::opcua_fuzz;

// The empty input makes the server's key, which may take longer than an input is allowed.
libfuzzer_sys::fuzz_target!(init: drop(opcua_fuzz::run(&[])), |input: &[u8]| {
    opcua_fuzz::run(input);
});
