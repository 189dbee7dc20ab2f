//! A `[devices.NAME]` section: the keys that every kind takes.

use std::sync::Arc;
use std::time::Duration;

use jiff::tz::TimeZone;

use super::{Fingerprint, Mistake, Section, values};
use crate::drivers::{DialIn, Driver, KINDS, Kind, Setup, Timing};
use crate::hub::{Device, Hub, Rules};
use crate::log;

const COMMON_KEYS: &[&str] =
    &["kind", "timezone", "poll", "timeout", "include", "exclude", "writable", "backfill", "log"];

const MILLISECOND: Duration = Duration::from_millis(1);
const HOUR: Duration = Duration::from_hours(1);
const DAY: Duration = Duration::from_hours(24);
const DIAL_WAIT: Duration = Duration::from_mins(5);

#[derive(Clone)]
pub struct DeviceConfig {
    pub name: String,
    pub kind: &'static Kind,
    pub rules: Rules,
    pub timing: Timing,
    pub setup: Arc<dyn Setup>,
    pub log: Option<log::Level>,
    /// Of the settings that its driver is made from.
    pub fingerprint: Fingerprint,
}

impl DeviceConfig {
    pub(super) fn read(name: &str, section: &Section) -> Result<Self, Mistake> {
        let kind = section.parsed("kind", Kind::named)?;
        let kinds = kind.as_ref().map_or(KINDS, std::slice::from_ref);
        let mut keys: Vec<_> = COMMON_KEYS.iter().chain(kinds.iter().flat_map(|kind| kind.keys)).copied().collect();
        keys.sort_unstable();
        keys.dedup();
        section.allow(&keys)?;
        let kind =
            kind.ok_or_else(|| section.mistake("kind", format!("is missing: give one of {}", Kind::names(|_| true))))?;

        let timing = Timing {
            poll: section.duration("poll", 10 * MILLISECOND..=30 * DAY)?.unwrap_or(Duration::from_secs(1)),
            timeout: section.duration("timeout", 10 * MILLISECOND..=HOUR)?.unwrap_or(Duration::from_secs(10)),
            backfill: section.duration("backfill", Duration::ZERO..=3660 * DAY)?.unwrap_or(7 * DAY),
            zone: section.parsed("timezone", values::zone)?.unwrap_or_else(TimeZone::system),
        };
        let rules = Rules {
            include: section.globs("include")?,
            exclude: section.globs("exclude")?.unwrap_or_default(),
            writable: section.globs("writable")?.unwrap_or_default(),
            patience: timing.timeout,
        };
        let (setup, log) = ((kind.configure)(section)?, section.parsed("log", log::Level::named)?);
        let fingerprint = Fingerprint::default().with("", section, keys.into_iter().filter(|&key| key != "log"));
        Ok(Self { name: name.to_owned(), kind, rules, timing, setup, log, fingerprint })
    }

    /// The device after one poll, outside any bridge. Its archive serves for as long as the driver is kept.
    pub async fn read_once(&self) -> Result<(Arc<Device>, Arc<dyn Driver>), String> {
        let (device, _orders) = Hub::default().add(&self.name, self.kind.profile, self.rules.clone());
        let read = async {
            let driver = self.setup.driver(device.clone(), self.timing.clone())?;
            if let Some(DialIn { listen, .. }) = self.setup.dial_in() {
                tracing::info!("waiting up to {DIAL_WAIT:?} for {} to dial in to {listen}", self.name);
                // If it does not, the poll says so.
                let _ = tokio::time::timeout(DIAL_WAIT, driver.called()).await;
            }
            driver.poll().await.map(|()| driver)
        };
        let (model, address) = (self.kind.profile.model, self.setup.address());
        let driver = read.await.map_err(|fault| format!("the {model} at {address} cannot be read: {fault}"))?;
        Ok((device, driver))
    }
}
