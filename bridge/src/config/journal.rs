//! The `[journal]` section.

use std::path::Path;
use std::time::Duration;

use super::{Mistake, Section, values};
use crate::journal::Settings;

const DAY: Duration = Duration::from_hours(24);
const SMALLEST: u64 = 1_000_000;

pub(super) fn read(section: &Section, data_dir: &Path) -> Result<Settings, Mistake> {
    section.allow(&["enabled", "max_age", "max_size"])?;
    let size = |text: &str| {
        Some(values::size(text)?).filter(|&size| size >= SMALLEST).ok_or_else(|| "must be at least 1MB".into())
    };
    Ok(Settings {
        folder: section.flag("enabled")?.unwrap_or(true).then(|| data_dir.to_owned()),
        max_age: section.duration("max_age", Duration::from_secs(1)..=36_600 * DAY)?.unwrap_or(30 * DAY),
        max_bytes: section.parsed("max_size", size)?.unwrap_or(1_000_000_000),
    })
}
