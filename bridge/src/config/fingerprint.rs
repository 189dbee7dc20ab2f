//! Finds the settings that differ between two versions of the file. It keeps hashes, so no secret stays in memory.

use std::collections::{BTreeMap, BTreeSet};

use sha2::{Digest, Sha256};

use super::Section;

/// Keys that name a file, which may be renewed under the same name.
const FILES: [&str; 3] = ["ca", "cert", "key"];

#[derive(Debug, Clone, Default)]
pub struct Fingerprint(BTreeMap<String, [u8; 32]>);

impl Fingerprint {
    /// Adds those of `keys` that the section has. `place` goes before each name in [`Self::differences`].
    pub fn with<'a>(mut self, place: &str, section: &Section, keys: impl IntoIterator<Item = &'a str>) -> Self {
        for key in keys.into_iter().filter(|key| section.has(key)) {
            let mut digest = Sha256::new_with_prefix(section.canonical(key));
            if FILES.contains(&key) {
                digest.update(section.file(key, Ok).ok().flatten().unwrap_or_default());
            }
            self.0.insert(format!("{place}`{key}`"), digest.finalize().into());
        }
        self
    }

    /// Of these keys, only their presence counts from now on.
    pub fn ignore_values(&mut self, place: &str, keys: &[&str]) {
        for key in keys {
            self.0.entry(format!("{place}`{key}`")).and_modify(|digest| digest.fill(0));
        }
    }

    /// The names of the settings that differ, as a list for people.
    pub fn differences(&self, other: &Self) -> Option<String> {
        let names: BTreeSet<_> = self.0.keys().chain(other.0.keys()).map(String::as_str).collect();
        let differing: Vec<_> = names.into_iter().filter(|&name| self.0.get(name) != other.0.get(name)).collect();
        (!differing.is_empty()).then(|| differing.join(", "))
    }
}
