//! The `[journal]` section.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::keep;
use crate::config::{ConfigError, Section, values};
use crate::model::Globs;

const DAY: Duration = Duration::from_hours(24);
const MAX_AGE: Duration = Duration::from_hours(36_600 * 24);
const AGES: RangeInclusive<Duration> = Duration::from_secs(1)..=MAX_AGE;
/// A power cut may lose one second of changes: half for batching, and half for the write itself.
const SYNC: Duration = Duration::from_millis(500);
const MIN_BYTES: u64 = 1_000_000;

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    /// With `None`, a small journal lives in memory.
    pub folder: Option<PathBuf>,
    pub max_age: Duration,
    /// Ages in place of `max_age`, by globs over `device/point` and `device/event/type`. The first match counts.
    pub keep: Vec<(Globs, Duration)>,
    pub max_bytes: u64,
    /// The longest that a change of value waits for the disk.
    pub sync: Duration,
}

#[cfg(any(test, fuzzing))]
impl Default for Settings {
    /// A journal in memory, in which nothing gets too old.
    fn default() -> Self {
        Self { folder: None, max_age: MAX_AGE, keep: Vec::new(), max_bytes: 100_000_000, sync: SYNC }
    }
}

impl Settings {
    pub fn read(section: &Section, data_dir: &Path) -> Result<Self, ConfigError> {
        section.allow(&["enabled", "keep", "max_age", "max_size", "sync"])?;
        let size = |text: &str| {
            Some(values::size(text)?).filter(|&size| size >= MIN_BYTES).ok_or_else(|| "must be at least 1MB".into())
        };
        Ok(Self {
            folder: section.is_enabled()?.then(|| data_dir.to_owned()),
            max_age: section.duration("max_age", AGES)?.unwrap_or(30 * DAY),
            keep: keep::read(section, AGES)?,
            max_bytes: section.parsed("max_size", size)?.unwrap_or(1_000_000_000),
            sync: section.duration("sync", Duration::from_millis(100)..=Duration::from_mins(10))?.unwrap_or(SYNC),
        })
    }

    /// Logs what is allowed in `section`, but is probably a mistake on a site with these devices.
    pub fn log_warnings(section: &Section, devices: &[&str]) {
        keep::unused(section, devices).iter().for_each(|warning| tracing::warn!("{warning}"));
    }
}
