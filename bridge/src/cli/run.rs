//! `run` and `check`.

use std::io::{self, Write};

use futures_util::{StreamExt, stream};

use super::{CliError, Share, signals, watch};
use crate::bridge::{Bridge, Config};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    share: Share,
    /// Also reload whenever the file changes: for Windows, and for containers
    #[arg(long)]
    watch: bool,
}

pub async fn run(Options { share, watch }: Options) -> Result<(), CliError> {
    let (stop, asked) = (signals::stop_requested()?, signals::reloads_requested()?);
    let source = share.file.read().map_err(CliError::Usage)?;
    let bridge = Bridge::start(share.parse(&source).map_err(CliError::Usage)?).await?;
    let edits = stream::iter(watch.then(|| watch::edits(share.file.clone(), source))).flatten();
    let reloads = stream::select(asked, edits).then(|()| read_again(share.clone()));
    Ok(bridge.run_until(stop, reloads).await?)
}

async fn read_again(share: Share) -> Result<Config, String> {
    let read = tokio::task::spawn_blocking(move || {
        let source = share.file.read()?;
        // It is valid, and would remove every device and every user.
        if source.text().trim().is_empty() {
            return Err(format!("{} is empty: reload once it is written", share.file.config.display()));
        }
        share.parse(&source)
    });
    read.await.map_err(|error| error.to_string())?
}

pub fn check(share: &Share) -> Result<(), CliError> {
    let (config, mut out) = (share.load()?, io::stdout().lock());
    let whose = share.shard.map(|shard| format!(" of shard {shard}")).unwrap_or_default();
    writeln!(out, "{} is valid. Devices{whose}: {}", share.file.config.display(), config.devices.len())?;
    for device in &config.devices {
        writeln!(out, "  {}: {} at {}", device.name, device.kind.profile.model, device.setup.address())?;
    }
    Ok(())
}
