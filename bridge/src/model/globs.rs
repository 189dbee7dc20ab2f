//! Wildcard patterns over names.

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

/// `*` also matches `/`.
#[derive(Debug, Clone, Default)]
pub struct Globs {
    patterns: Vec<String>,
    set: GlobSet,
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
        Ok(Self { patterns, set: set.build()? })
    }

    pub fn is_empty(&self) -> bool {
        self.patterns.is_empty()
    }

    pub fn matches(&self, name: &str) -> bool {
        self.set.is_match(name)
    }

    /// Whether one pattern is exactly `name`.
    pub fn has_literal(&self, name: &str) -> bool {
        self.patterns.iter().any(|pattern| pattern == name)
    }
}
