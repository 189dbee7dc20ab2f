//! Which points a user wants, and which may be written.

use std::time::Duration;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use crate::model::{Point, WriteRule};

/// Patterns over names, in which `*` also crosses `/`.
#[derive(Debug, Clone, Default)]
pub struct Globs {
    patterns: Vec<String>,
    set: GlobSet,
}

impl Globs {
    pub fn new(patterns: impl IntoIterator<Item = impl Into<String>>) -> Result<Self, globset::Error> {
        let patterns: Vec<String> = patterns.into_iter().map(Into::into).collect();
        let mut set = GlobSetBuilder::new();
        for pattern in &patterns {
            set.add(GlobBuilder::new(pattern).literal_separator(false).backslash_escape(true).build()?);
        }
        Ok(Self { patterns, set: set.build()? })
    }

    pub fn matches(&self, name: &str) -> bool {
        self.set.is_match(name)
    }

    fn spells_out(&self, name: &str) -> bool {
        self.patterns.iter().any(|pattern| pattern == name)
    }
}

#[derive(Debug, Clone)]
pub struct Rules {
    /// `None` takes every point.
    pub include: Option<Globs>,
    pub exclude: Globs,
    pub writable: Globs,
    /// A command that could not be sent within this time is refused: whoever sent it has moved on.
    pub patience: Duration,
}

impl Rules {
    pub fn wants(&self, name: &str) -> bool {
        self.include.as_ref().is_none_or(|include| include.matches(name)) && !self.exclude.matches(name)
    }

    /// The point's write rule, if the user allows writing it.
    pub(super) fn allowed_write(&self, point: &Point) -> Option<&'static WriteRule> {
        let writable = &self.writable;
        point.write.filter(|rule| {
            if rule.only_if_named { writable.spells_out(&point.name) } else { writable.matches(&point.name) }
        })
    }
}
