//! Notices edits of the configuration.
//!
//! It compares the text, since the system's notifications miss a file on a share, or behind a link that is swapped.

use std::time::Duration;

use futures_util::{Stream, stream};

use super::ConfigFile;
use crate::config::Source;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Yields when the file differs from the last version, and is the same at two checks: at one, an editor may still be writing.
pub fn edits(file: ConfigFile, loaded: Source) -> impl Stream<Item = ()> {
    stream::unfold((file, Some(loaded.text().to_owned())), async |(file, known)| {
        let mut last_seen = known.clone();
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            let copy = file.clone();
            let read = tokio::task::spawn_blocking(move || copy.read().ok().map(|source| source.text().to_owned()));
            let seen = read.await.unwrap_or_default();
            if seen != known && seen == last_seen {
                return Some(((), (file, seen)));
            }
            last_seen = seen;
        }
    })
}
