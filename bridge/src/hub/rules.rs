//! Which points a user wants, and which may be written.

use std::time::Duration;

use crate::model::{Globs, Point, WriteRule};

#[derive(Debug, Clone)]
pub struct Rules {
    /// `None` takes every point.
    pub include: Option<Globs>,
    pub exclude: Globs,
    pub writable: Globs,
    /// A command that could not be sent within this time is refused: its sender no longer expects it.
    pub timeout: Duration,
}

impl Rules {
    pub fn wants(&self, name: &str) -> bool {
        self.include.as_ref().is_none_or(|include| include.matches(name)) && !self.exclude.matches(name)
    }

    /// The point's write rule, if the user allows writing it.
    pub(super) fn allowed_write(&self, point: &Point) -> Option<&'static WriteRule> {
        let writable = &self.writable;
        point.write.filter(|rule| {
            if rule.only_if_named { writable.has_literal(&point.name) } else { writable.matches(&point.name) }
        })
    }
}
