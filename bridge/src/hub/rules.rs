//! The settings of a device that the hub applies.

use std::time::Duration;

use crate::model::{Globs, Jump, Point, WriteRule};

/// A pause of the process is an outage if it is this much longer than `poll`.
const MAX_PAUSE: Duration = Duration::from_secs(3);
const MAX_STEP: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Default)]
pub struct Rules {
    /// `enabled = false`: the device has no driver.
    pub is_disabled: bool,
    /// `None` takes every point.
    pub include: Option<Globs>,
    pub exclude: Globs,
    pub writable: Globs,
    /// A command that could not be sent within this time is refused: its sender no longer expects it.
    pub timeout: Duration,
    pub poll: Duration,
    /// `None` keeps every stamp of the device.
    pub max_clock_offset: Option<Duration>,
}

impl Rules {
    /// Also marks the globs that match. Only a driver sees the names that are left out, so they are marked here.
    pub fn wants(&self, name: &str) -> bool {
        let is_excluded = self.exclude.match_and_mark(name);
        self.include.as_ref().is_none_or(|include| include.match_and_mark(name)) && !is_excluded
    }

    /// Whether nobody can say what the device's values were between the two ends of the jump.
    pub fn is_outage(&self, jump: &Jump) -> bool {
        Self::is_step(jump) || jump.pause() > self.poll + MAX_PAUSE
    }

    pub fn is_step(jump: &Jump) -> bool {
        jump.step().unsigned_abs() > MAX_STEP
    }

    /// The point's write rule, if the user allows writing it.
    pub(super) fn allowed_write(&self, point: &Point) -> Option<&'static WriteRule> {
        let writable = &self.writable;
        point.write.filter(|rule| {
            if rule.only_if_named { writable.has_literal(&point.name) } else { writable.matches(&point.name) }
        })
    }
}
