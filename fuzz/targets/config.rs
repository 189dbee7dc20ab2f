#![no_main]

use std::path::Path;

use fieldbridge::{Config, Source};
use fieldbridge_fuzz::{as_utf16, assert_one_line};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let outcome = read(input);
    if let Err((line, message)) = &outcome {
        let lines = 1 + input.iter().filter(|byte| matches!(byte, b'\r' | b'\n')).count();
        assert!(line.is_none_or(|line| (1..=lines).contains(&line)), "line {line:?} of {lines}");
        assert_one_line(message);
    }
    if let Some(utf16) = as_utf16(input) {
        assert_eq!(read(&utf16), outcome);
    }
});

/// The settings in a form that can be compared, or the error's line and message.
fn read(file: &[u8]) -> Result<String, (Option<usize>, String)> {
    let source = Source::new(file, Path::new("no-such-folder")).confined();
    let source = source.with_environment(|name| (name == "SET").then(|| "1".into()));
    let config = Config::parse(&source).map_err(|error| (error.line, error.message))?;
    let devices: Vec<_> =
        config.devices.iter().map(|device| (&device.name, device.kind.name, device.setup.address())).collect();
    let outputs: Vec<_> = config.outputs.0.iter().map(|(name, output)| (name, output.listen_address())).collect();
    Ok(format!("{:?}", (&config.name, outputs, &config.restart_settings, devices)))
}
