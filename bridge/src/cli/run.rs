//! `run` and `check`.

use std::io::{self, Write};

use super::{ConfigFile, Failure, signals};
use crate::bridge::Bridge;

pub async fn run(file: ConfigFile) -> Result<(), Failure> {
    let stop = signals::stop_requested()?;
    Ok(Bridge::start(file.load()?).await?.run_until(stop).await?)
}

pub fn check(file: &ConfigFile) -> Result<(), Failure> {
    let config = file.load()?;
    let mut out = io::stdout().lock();
    writeln!(out, "{} is valid. Devices: {}", file.config.display(), config.devices.len())?;
    for device in &config.devices {
        writeln!(out, "  {}: {} at {}", device.name, device.kind.profile.model, device.setup.address())?;
    }
    Ok(())
}
