//! Wildcard patterns over names.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

/// `*` also matches `/`.
#[derive(Debug, Clone, Default)]
pub struct Globs {
    patterns: Vec<String>,
    set: GlobSet,
    /// One for each pattern. Clones share them.
    marks: Arc<[AtomicBool]>,
}

impl PartialEq for Globs {
    fn eq(&self, other: &Self) -> bool {
        self.patterns == other.patterns
    }
}

impl Globs {
    pub fn new(patterns: impl IntoIterator<Item = impl Into<String>>) -> Result<Self, globset::Error> {
        let patterns: Vec<String> = patterns.into_iter().map(Into::into).collect();
        let mut set = GlobSetBuilder::new();
        for pattern in &patterns {
            set.add(GlobBuilder::new(pattern).literal_separator(false).backslash_escape(true).build()?);
        }
        let marks = patterns.iter().map(|_| AtomicBool::new(false)).collect();
        Ok(Self { patterns, set: set.build()?, marks })
    }

    pub fn is_empty(&self) -> bool {
        self.patterns.is_empty()
    }

    pub fn matches(&self, name: &str) -> bool {
        self.set.is_match(name)
    }

    /// As [`Self::matches`], and marks each pattern that matches.
    pub fn match_and_mark(&self, name: &str) -> bool {
        let is_match = self.matches(name);
        if is_match && self.unmarked().next().is_some() {
            let marks = self.set.matches(name).into_iter().filter_map(|index| self.marks.get(index));
            marks.for_each(|mark| mark.store(true, Relaxed));
        }
        is_match
    }

    pub fn unmarked(&self) -> impl Iterator<Item = &str> {
        self.patterns.iter().zip(&*self.marks).filter(|(_, mark)| !mark.load(Relaxed)).map(|(pattern, _)| &**pattern)
    }

    /// False only if no name that starts with `prefix` matches.
    pub fn may_match_under(&self, prefix: &str) -> bool {
        self.patterns.iter().any(|pattern| match pattern.split_once(['*', '?', '[', '{', '\\']) {
            Some((literal, _)) => literal.starts_with(prefix) || prefix.starts_with(literal),
            None => pattern.starts_with(prefix),
        })
    }

    /// True only if every name that starts with `prefix` matches. Then it marks, as those names are never seen.
    pub fn matches_all_under(&self, prefix: &str) -> bool {
        let is_open = |pattern: &String| pattern.ends_with('*') && !pattern.ends_with("\\*");
        self.set.matches(prefix).into_iter().any(|index| self.patterns.get(index).is_some_and(is_open))
            && self.match_and_mark(prefix)
    }

    /// Whether one pattern is exactly `name`.
    pub fn has_literal(&self, name: &str) -> bool {
        self.patterns.iter().any(|pattern| pattern == name)
    }
}
