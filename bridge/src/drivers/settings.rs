//! A `[devices.NAME]` section: the keys that every kind takes.

use std::sync::Arc;
use std::time::Duration;

use jiff::tz::TimeZone;

use super::{DialIn, KINDS, Kind, Setup, Timing};
use crate::config::{ConfigError, Fingerprint, Section, values};
use crate::hub::Rules;
use crate::log;

const COMMON_KEYS: &[&str] = &[
    "kind",
    "enabled",
    "timezone",
    "poll",
    "settings_poll",
    "timeout",
    "include",
    "exclude",
    "writable",
    "backfill",
    "max_clock_offset",
    "log",
];

const MILLISECOND: Duration = Duration::from_millis(1);
const HOUR: Duration = Duration::from_hours(1);
const DAY: Duration = Duration::from_hours(24);

#[derive(Clone)]
pub struct DeviceConfig {
    pub name: String,
    pub kind: &'static Kind,
    pub rules: Rules,
    pub timing: Timing,
    pub setup: Arc<dyn Setup>,
    pub log: Option<log::Level>,
    /// Covers the settings that the driver is built from.
    pub fingerprint: Fingerprint,
}

impl DeviceConfig {
    pub fn read(name: &str, section: &Section) -> Result<Self, ConfigError> {
        let kind = section.parsed("kind", Kind::named)?;
        let kinds = kind.as_ref().map_or(KINDS, std::slice::from_ref);
        let mut keys: Vec<_> = COMMON_KEYS.iter().chain(kinds.iter().flat_map(|kind| kind.keys)).copied().collect();
        keys.sort_unstable();
        keys.dedup();
        section.allow(&keys)?;
        let kind =
            kind.ok_or_else(|| section.error("kind", format!("is missing: give one of {}", Kind::names(|_| true))))?;

        let timing = Timing {
            poll: section.duration("poll", 10 * MILLISECOND..=30 * DAY)?.unwrap_or(Duration::from_secs(1)),
            settings_poll: section.duration("settings_poll", 10 * MILLISECOND..=3660 * DAY)?,
            timeout: section.duration("timeout", 10 * MILLISECOND..=HOUR)?.unwrap_or(Duration::from_secs(10)),
            backfill: section.duration("backfill", Duration::ZERO..=3660 * DAY)?.unwrap_or(7 * DAY),
            zone: section.parsed("timezone", values::zone)?.unwrap_or_else(TimeZone::system),
        };
        let rules = Rules {
            is_disabled: !section.is_enabled()?,
            include: section.globs("include")?,
            exclude: section.globs("exclude")?.unwrap_or_default(),
            writable: section.globs("writable")?.unwrap_or_default(),
            timeout: timing.timeout,
            poll: timing.poll,
            max_clock_offset: max_clock_offset(section)?,
        };
        let (setup, log) = ((kind.configure)(section)?, section.parsed("log", log::Level::named)?);
        let fingerprint = Fingerprint::default().with("", section, keys.into_iter().filter(|&key| key != "log"));
        Ok(Self { name: name.to_owned(), kind, rules, timing, setup, log, fingerprint })
    }

    /// Where the bridge waits for its calls. A disabled device takes none.
    pub fn open_dial_in(&self) -> Option<DialIn> {
        self.setup.dial_in().filter(|_| !self.rules.is_disabled)
    }
}

fn max_clock_offset(section: &Section) -> Result<Option<Duration>, ConfigError> {
    const KEY: &str = "max_clock_offset";
    if section.text(KEY).is_ok_and(|text| text.is_some_and(|text| text.trim().eq_ignore_ascii_case("off"))) {
        return Ok(None);
    }
    let limit = section.duration(KEY, Duration::ZERO..=3660 * DAY);
    let limit = limit.map_err(|error| ConfigError { message: error.message + ", or \"off\"", ..error })?;
    Ok(Some(limit.unwrap_or(Duration::from_mins(2))))
}
