//! A kind of device, as the rest of the program sees it.

use std::io::{Read, Write};
use std::sync::Arc;

use super::{KINDS, Setup, capture};
use crate::config::{ConfigError, Section};
use crate::hub::Profile;
use crate::model::excerpt;

pub struct Kind {
    /// The value of `kind` in the configuration.
    pub name: &'static str,
    pub profile: Profile,
    /// Its configuration keys, besides the common ones.
    pub keys: &'static [&'static str],
    pub configure: fn(&Section) -> Result<Arc<dyn Setup>, ConfigError>,
    /// Turns a captured reply into JSON lines.
    pub decode: fn(&mut dyn Read, &mut dyn Write) -> Result<(), capture::Error>,
}

impl Kind {
    /// Letter case and punctuation do not matter: `IP-gate` is `ipgate`.
    pub fn named(name: &str) -> Result<&'static Self, String> {
        let normalized: String = name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
        let found = KINDS.iter().find(|kind| kind.name == normalized).copied();
        found.ok_or_else(|| {
            format!("{} is not a kind of device: give one of {}", excerpt(name, 40), Self::names(|_| true))
        })
    }

    /// Whether the bridge can poll this kind. If not, the device pushes its data.
    pub fn has_address(&self) -> bool {
        self.keys.contains(&"address")
    }

    pub fn names(is_wanted: fn(&Self) -> bool) -> String {
        KINDS.iter().filter(|kind| is_wanted(kind)).map(|kind| kind.name).collect::<Vec<_>>().join(", ")
    }
}
