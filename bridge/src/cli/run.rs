//! `run` and `check`.

use std::io::{self, Write};

use futures_util::{StreamExt, stream};

use super::{CliError, ShardedFile, signals, watch};
use crate::bridge::{Bridge, Config};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    input: ShardedFile,
    /// Also reload whenever the file changes: for Windows, and for containers
    #[arg(long)]
    watch: bool,
}

pub async fn run(Options { input, watch }: Options) -> Result<(), CliError> {
    let (stop, asked) = (signals::stop_requested()?, signals::reloads_requested()?);
    let source = input.file.read().map_err(CliError::Usage)?;
    let bridge = Bridge::start(input.parse(&source).map_err(CliError::Usage)?).await?;
    let edits = stream::iter(watch.then(|| watch::edits(input.file.clone(), source))).flatten();
    let reloads = stream::select(asked, edits).then(|()| read_again(input.clone()));
    Ok(bridge.run_until(stop, reloads).await?)
}

async fn read_again(input: ShardedFile) -> Result<Config, String> {
    let read = tokio::task::spawn_blocking(move || {
        let source = input.file.read()?;
        // It is valid, and would remove every device and every user.
        if source.text().trim().is_empty() {
            return Err(format!("{} is empty: reload once it is written", input.file.config.display()));
        }
        input.parse(&source)
    });
    read.await.map_err(|error| error.to_string())?
}

pub fn check(input: &ShardedFile) -> Result<(), CliError> {
    let (config, mut out) = (input.load()?, io::stdout().lock());
    let whose = input.shard.map(|shard| format!(" of shard {shard}")).unwrap_or_default();
    writeln!(out, "{} is valid. Devices{whose}: {}", input.file.config.display(), config.devices.len())?;
    for device in &config.devices {
        let remark = if device.rules.is_disabled { " (disabled)" } else { "" };
        writeln!(out, "  {}: {} at {}{remark}", device.name, device.kind.profile.model, device.setup.address())?;
    }
    Ok(())
}
