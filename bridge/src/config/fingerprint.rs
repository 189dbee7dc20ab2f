//! Tells which settings differ between two readings of the file, without keeping their secrets.

use std::collections::{BTreeMap, BTreeSet};

use sha2::{Digest, Sha256};

use super::Section;
use crate::net::tls;

/// Keys that name a file, which may be renewed under the same name.
const FILES: [&str; 3] = ["ca", "cert", "key"];

#[derive(Clone, Default)]
pub struct Fingerprint(BTreeMap<String, [u8; 32]>);

impl Fingerprint {
    /// Takes in those of `keys` that the section has, each under its name with `place` before it.
    pub(super) fn with<'a>(mut self, place: &str, section: &Section, keys: impl IntoIterator<Item = &'a str>) -> Self {
        for key in keys.into_iter().filter(|key| section.has(key)) {
            let mut digest = Sha256::new_with_prefix(section.spelled_out(key));
            if FILES.contains(&key) {
                digest.update(tls::load(section, key, Ok).ok().flatten().unwrap_or_default());
            }
            self.0.insert(format!("{place}`{key}`"), digest.finalize().into());
        }
        self
    }

    /// The names of the settings that differ, as a list for people.
    pub fn differences(&self, other: &Self) -> Option<String> {
        let names: BTreeSet<_> = self.0.keys().chain(other.0.keys()).map(String::as_str).collect();
        let differing: Vec<_> = names.into_iter().filter(|&name| self.0.get(name) != other.0.get(name)).collect();
        (!differing.is_empty()).then(|| differing.join(", "))
    }
}
