//! All that the rest of the program knows of a kind of device.

use std::io::{Read, Write};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::net::TcpListener;

use super::{KINDS, Setup, capture};
use crate::config::{Mistake, Section};
use crate::hub::Profile;
use crate::model::excerpt;

pub struct Kind {
    /// The value of `kind` in the configuration.
    pub name: &'static str,
    pub profile: Profile,
    /// The keys that it takes beside the common ones.
    pub keys: &'static [&'static str],
    pub configure: fn(&Section) -> Result<Arc<dyn Setup>, Mistake>,
    /// Turns a captured reply into JSON lines.
    pub decode: fn(&mut dyn Read, &mut dyn Write) -> Result<(), capture::Error>,
    /// Absent for a kind that has no address, and so nothing to play at one.
    pub demo: Option<Demo>,
}

/// The simulated device, and how it appears in the demo.
pub struct Demo {
    /// Plays a lively device until it is dropped.
    pub simulate: fn(TcpListener) -> BoxFuture<'static, ()>,
    pub device: &'static str,
    /// Lines of its section, beside `kind` and `address`.
    pub settings: &'static str,
    /// A point that is worth watching.
    pub point: &'static str,
    /// Commands to try: a topic under the device's own, and a payload.
    pub commands: &'static [(&'static str, &'static str)],
}

impl Kind {
    /// Letter case and punctuation do not matter: `IP-gate` is `ipgate`.
    pub fn named(name: &str) -> Result<&'static Self, String> {
        let plain: String = name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
        let found = KINDS.iter().find(|kind| kind.name == plain).copied();
        found.ok_or_else(|| {
            format!("{} is not a kind of device: give one of {}", excerpt(name, 40), Self::names(|_| true))
        })
    }

    /// Whether the bridge can ask it. If not, it only sends what it has.
    pub fn has_address(&self) -> bool {
        self.keys.contains(&"address")
    }

    pub fn names(is_wanted: fn(&Self) -> bool) -> String {
        KINDS.iter().filter(|kind| is_wanted(kind)).map(|kind| kind.name).collect::<Vec<_>>().join(", ")
    }
}
