//! Units of measure.

use std::sync::Arc;

/// In international symbols, where the device's own spelling has one.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Unit(Arc<str>);

impl Unit {
    /// `None` if `symbol` is blank.
    pub fn new(symbol: &str) -> Option<Self> {
        Some(symbol.trim()).filter(|symbol| !symbol.is_empty()).map(|symbol| Self(symbol.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}
